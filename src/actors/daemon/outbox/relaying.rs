//! Where relayed messages stand between their tries, and their ends there: a receipt, a deletion, or old age.

use super::{Outbox, attempt::Attempt, queue::Queue, view::in_a_sentence};
use crate::{
    actors::{
        daemon::history::Way,
        files::{parcel::log_unawaited, transfer::TransferError},
        lock, now,
    },
    codec::{
        ax25::callsign::Callsign,
        files::parcel::{MessageId, ReturnReceipt, Verdict},
        text::clock,
    },
    store::state::entry::{Ending, Entry, Recipient},
};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};
use tracing::warn;

/// The age of a carried message is saved this often, which is what a crash can take off it.
const AGE_STEP: Duration = Duration::from_secs(3600);
/// So much of a message's name goes into a receipt, which leaves room for the reason.
const NAME_IN_RECEIPT: usize = 40;

impl Outbox {
    /// For how long `entry` is kept as it stands. Each relay after this one may take as long as we would, with the
    /// message and again with its receipt.
    pub(super) fn life_of(&self, entry: &Entry) -> Duration {
        match entry.carried() {
            None => self.max_age,
            Some((message, _)) if message.is_left => {
                self.relaying.max_age * (2 * message.onward().count() as u32 - 1)
            }
            Some(_) => self.relaying.max_age,
        }
    }

    /// Why `entry` has failed. A relay's reason goes to the originator, who may know nothing else of the message.
    pub(super) fn reason_to_keep(&self, entry: &Entry, why: &str) -> String {
        let Some((message, _)) = entry.carried() else { return why.to_owned() };
        let name = in_a_sentence(entry);
        let name = &name[..name.floor_char_boundary(NAME_IN_RECEIPT)];
        let (relay, to) = (self.servers.station().callsign(), message.label.route.recipient());
        format!("{relay} has given up {name} for {to}: {why}")
    }

    pub(super) fn note_identity(&self, id: u64, to: Callsign, message: MessageId) {
        let _ = self.change(id, |queued| {
            let relayed = queued.entry.recipient_mut(to)?.relayed.as_mut()?;
            relayed.id.replace(message)
        });
    }

    pub(super) fn is_left(&self, id: u64, to: Callsign) -> bool {
        let queue = lock(&self.queue);
        queue.entries.get(&id).and_then(|it| it.entry.recipient(to)).is_some_and(Recipient::is_left)
    }

    /// Notes that the next relay lacks the message, whatever it has said before.
    pub(super) fn note_not_left(&self, id: u64, to: Callsign) {
        // A first offer changes nothing, and so is not worth a save.
        if !self.is_left(id, to) {
            return;
        }
        let _ = self.change(id, |queued| {
            let recipient = queued.entry.recipient_mut(to)?;
            let relayed = recipient.relayed.as_mut().filter(|it| it.news.is_none())?;
            relayed.is_left = false;
            // A cancel has just been taken for the end of a second offer.
            (recipient.ending == Some(Ending::Left)).then(|| recipient.end(Ending::Cancelled))
        });
    }

    /// Notes that the next relay has the message. That overrules a cancel, which has come too late, but no receipt.
    /// `trouble` says why a second offer has not confirmed it.
    pub(super) fn note_left(&self, id: u64, to: Callsign, trouble: Option<String>) {
        let _ = self.change(id, |queued| match trouble {
            Some(why) => queued.unconfirmed.insert(to, why),
            None => queued.unconfirmed.remove(&to),
        });
        let has_no_news = |it: &Recipient| it.relayed.as_ref().is_some_and(|it| it.news.is_none());
        self.end(id, to, Ending::Left, has_no_news);
    }

    /// Notes what `from` says has become of a message, and returns whether that is news of an entry. A message that is
    /// not here was left by `kissferry send`.
    pub(super) fn note_receipt(
        &self,
        from: Callsign,
        ReturnReceipt { id, verdict }: &ReturnReceipt,
    ) -> bool {
        let mut queue = lock(&self.queue);
        let is_meant = |recipient: &&Recipient| {
            recipient
                .relayed
                .as_ref()
                .is_some_and(|it| it.id == Some(*id) && it.next_relay() == Some(from))
        };
        let found = queue.entries.iter().find_map(|(&id, queued)| {
            Some((id, queued.entry.recipients.iter().find(is_meant)?.clone()))
        });
        match (found, verdict) {
            (
                Some((_, Recipient { ending: Some(Ending::Failed(known)), .. })),
                Verdict::Failed(reason),
            ) if known == *reason => {}
            (Some((id, recipient)), _) if !recipient.is_returning() => {
                self.note_news(&mut queue, id, recipient.callsign, verdict.clone());
                return true;
            }
            (None, Verdict::Failed(reason)) if queue.last_unawaited != Some(*id) => {
                queue.last_unawaited = Some(*id);
                drop(queue);
                log_unawaited(from, verdict);
                let job = self.jobs.begin(Way::Sent, from, "a message", None);
                job.record(Err(TransferError::Unsuitable(reason.clone())), |_| {});
            }
            _ => {}
        }
        false
    }

    /// Gives up a message that is carried for another station, and returns whether entry `id` is one.
    pub(super) fn abandon_carried(&self, id: u64, why: &str) -> bool {
        let mut queue = lock(&self.queue);
        let Some(entry) = queue.entries.get(&id).map(|queued| &queued.entry) else { return false };
        let Some((message, _)) = entry.carried().filter(|(it, _)| it.returning().is_none()) else {
            return false;
        };
        let (to, next) = (message.label.route.recipient(), message.next());
        let reason = if message.is_left {
            format!("{why}, but {next} has it, so it may still arrive")
        } else if queue.sending.get(&id).is_some_and(|sending| !sending.is_stuck) {
            format!("{why} while it was on the air, so it may have arrived")
        } else {
            why.to_owned()
        };
        if message.news.is_none() {
            let verdict = Verdict::failed(&self.reason_to_keep(entry, &reason));
            self.note_news(&mut queue, id, to, verdict);
        }
        true
    }

    /// Ends the tries for one station, and has [`Self::record_news`] take it from there.
    fn note_news(&self, queue: &mut Queue, id: u64, to: Callsign, verdict: Verdict) {
        let recipient = queue.entries.get_mut(&id).and_then(|it| it.entry.recipient_mut(to));
        let Some(Recipient { ending, relayed: Some(relayed), .. }) = recipient else { return };
        if *ending != Some(Ending::Complete) && relayed.news != Some(Verdict::Delivered) {
            relayed.news = Some(verdict);
            ending.get_or_insert(Ending::Left);
            queue.unsaved.insert(id);
            self.jobs.interrupt_for(id, Some(to));
            self.wake();
        }
    }

    /// Settles each message that has news, once no try of it is under way. That try may yet deliver it.
    pub(super) async fn record_news(self: &Arc<Self>) {
        while let Some((attempt, verdict)) = self.next_news() {
            attempt.settle(verdict).await;
        }
    }

    fn next_news(self: &Arc<Self>) -> Option<(Attempt, Verdict)> {
        let queue = lock(&self.queue);
        let (id, entry, recipient, verdict) = queue.entries.iter().find_map(|(&id, queued)| {
            let mut resting = queued.entry.recipients.iter().filter(|it| !queue.is_trying(id, it));
            resting.find_map(|it| Some((id, &queued.entry, it, it.relayed.as_ref()?.news.clone()?)))
        })?;
        Some((Attempt::begin(self, id, &Arc::new(entry.clone()), recipient), verdict))
    }

    /// Has the age of each carried message saved with the next change.
    pub(in crate::actors::daemon) fn note_ages(&self) {
        let Queue { entries, unsaved, .. } = &mut *lock(&self.queue);
        for (&id, queued) in entries.iter_mut().filter(|(_, it)| it.entry.carried().is_some()) {
            queued.entry.waited = queued.age(now());
            unsaved.insert(id);
        }
    }

    /// Gives up the carried messages that are too old, whatever they wait for. Returns when to look again.
    pub(super) fn age_carried(self: &Arc<Self>, now: Instant) -> Option<Instant> {
        let mut expired = Vec::new();
        let mut next = None;
        let mut queue = lock(&self.queue);
        let Queue { entries, sending, unsaved, .. } = &mut *queue;
        for (&id, queued) in entries.iter_mut().filter(|(_, it)| it.entry.carried().is_some()) {
            if queued.age(now) >= queued.entry.waited + AGE_STEP.as_secs() {
                queued.entry.waited = queued.age(now);
                unsaved.insert(id);
            }
            if queued.expires > now {
                let unsaved_age =
                    Duration::from_secs(queued.age(now).saturating_sub(queued.entry.waited));
                let due = queued.expires.min(now + AGE_STEP - unsaved_age);
                next = Some(next.map_or(due, |next| due.min(next)));
            } else if !sending.contains_key(&id) {
                expired.push((id, Arc::new(queued.entry.clone())));
            }
        }
        drop(queue);
        for (id, entry) in expired {
            let Some(recipient) = entry.recipients.first() else { continue };
            let (hop, life) = (recipient.hop(), clock(self.life_of(&entry)));
            let why = match recipient.ending {
                Some(Ending::Held) => format!("its operator has not approved it in {life}"),
                _ if recipient.is_left() => format!("no receipt has come in {life}"),
                _ => format!("{hop} has not taken it in {life}"),
            };
            if !self.abandon_carried(id, &why) {
                warn!("giving up the receipt for {}, since {why}", in_a_sentence(&entry));
                Attempt::begin(self, id, &entry, recipient)
                    .record(Err(TransferError::Unsuitable(why)));
                self.conclude(id, recipient.callsign, Ending::Complete);
            }
        }
        next
    }
}
