//! The order in which those who wait for the transmitter are served.
//!
//! A higher class goes first, and within a class whoever came first. Each is served for one turn
//! and then joins the back again, so a class goes round. A class that has been passed over for
//! long goes first once, so none starves.

use super::request::Class;
use std::{collections::BTreeMap, time::Duration};

/// The air time that higher classes may take while a class waits: one transmission of the usual length.
const PATIENCE: Duration = Duration::from_secs(30);

/// A place in the line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub class: Class,
    serial: u64,
}

#[derive(Debug)]
struct Rank<W> {
    waiters: BTreeMap<u64, W>,
    /// The air time that higher classes have had since this one was last served.
    passed_over: Duration,
}

#[derive(Debug)]
pub(super) struct Line<W> {
    ranks: [Rank<W>; Class::ALL.len()],
    serials: u64,
}

impl<W> Line<W> {
    pub fn new() -> Self {
        let rank = |_| Rank { waiters: BTreeMap::new(), passed_over: Duration::ZERO };
        Self { ranks: Class::ALL.map(rank), serials: 0 }
    }

    pub fn join(&mut self, class: Class, waiter: W) -> Place {
        self.serials += 1;
        self.ranks[class as usize].waiters.insert(self.serials, waiter);
        Place { class, serial: self.serials }
    }

    /// Whether `class` has been passed over for twice the time that moves it to the front.
    pub fn is_starving(&self, class: Class) -> bool {
        self.ranks[class as usize].passed_over >= PATIENCE * 2
    }

    pub fn iter_class(&self, class: Class) -> impl Iterator<Item = (Place, &W)> {
        let waiters = self.ranks[class as usize].waiters.iter();
        waiters.map(move |(&serial, waiter)| (Place { class, serial }, waiter))
    }

    pub fn get(&self, place: Place) -> Option<&W> {
        self.ranks[place.class as usize].waiters.get(&place.serial)
    }

    pub fn get_mut(&mut self, place: Place) -> Option<&mut W> {
        self.ranks[place.class as usize].waiters.get_mut(&place.serial)
    }

    /// Takes a waiter out without its having been served.
    pub fn leave(&mut self, place: Place) -> Option<W> {
        let rank = &mut self.ranks[place.class as usize];
        let waiter = rank.waiters.remove(&place.serial);
        if rank.waiters.is_empty() {
            rank.passed_over = Duration::ZERO;
        }
        waiter
    }

    /// Takes a waiter out for its turn.
    pub fn serve(&mut self, place: Place) -> Option<W> {
        self.ranks[place.class as usize].passed_over = Duration::ZERO;
        self.leave(place)
    }

    /// Notes that `class` has had so much air time.
    pub fn note_use(&mut self, class: Class, airtime: Duration) {
        let lower = self.ranks.iter_mut().skip(class as usize + 1);
        for rank in lower.filter(|rank| !rank.waiters.is_empty()) {
            rank.passed_over += airtime;
        }
    }

    /// Everyone, in the order of service.
    pub fn iter(&self) -> impl Iterator<Item = (Place, &W)> {
        let mut classes = Class::ALL;
        classes.sort_by_key(|&class| self.ranks[class as usize].passed_over < PATIENCE);
        classes.into_iter().flat_map(|class| self.iter_class(class))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn order(line: &Line<char>) -> String {
        line.iter().map(|(_, &name)| name).collect()
    }

    #[test]
    fn a_higher_class_goes_first_until_a_lower_one_has_waited_for_long() {
        let mut line = Line::new();
        let bulk = line.join(Class::Bulk, 'd');
        for (class, name) in [(Class::Ordinary, 'b'), (Class::Ordinary, 'c'), (Class::Answer, 'a')]
        {
            line.join(class, name);
        }
        line.note_use(Class::Ordinary, PATIENCE / 2);
        assert_eq!(order(&line), "abcd");
        line.note_use(Class::Answer, PATIENCE / 2);
        assert_eq!(order(&line), "dabc");
        line.serve(bulk);
        line.join(Class::Bulk, 'e');
        assert_eq!(order(&line), "abce");
    }

    #[test]
    fn waiting_behind_its_own_class_takes_no_one_past_an_answer() {
        let mut line = Line::new();
        line.join(Class::Ordinary, 'b');
        line.note_use(Class::Ordinary, PATIENCE * 10);
        line.join(Class::Answer, 'a');
        assert_eq!(order(&line), "ab");
    }
}
