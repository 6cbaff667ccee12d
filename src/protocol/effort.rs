//! When to stop sending to a station that answers, but gets nowhere.
//!
//! Each short answer draws a whole burst, and anyone can forge an answer. So the amount sent must
//! stay in proportion to the amount that the answers report as received.

/// So many bursts are sent whatever arrives, which is enough to find the frame size that a poor path carries.
const FREE_BURSTS: u32 = 32;
/// After those, the sender gives up once it has sent more than this many times what has arrived.
const MAX_RATIO: u64 = 16;

/// How much has been sent and how much has arrived, in packets or in symbols.
#[derive(Debug, Default)]
pub(super) struct Effort {
    bursts: u32,
    sent: u64,
    /// The most that the receiver has ever reported. Its count can fall, since it may have to begin again.
    arrived: u64,
}

impl Effort {
    pub fn record_burst(&mut self, len: u64) {
        self.bursts = self.bursts.saturating_add(1);
        self.sent += len;
    }

    /// Whether to give up, now that the receiver has this much.
    pub fn is_futile(&mut self, arrived: u64) -> bool {
        self.arrived = self.arrived.max(arrived);
        self.bursts >= FREE_BURSTS && self.sent > self.arrived * MAX_RATIO
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many bursts of 100 are sent, up to 1000, if this much has arrived after each.
    fn bursts(arrived: impl Fn(u64) -> u64) -> usize {
        let mut effort = Effort::default();
        let goes_on = |&number: &u64| {
            let futile = effort.is_futile(arrived(number));
            effort.record_burst(100);
            !futile
        };
        (0..1000).take_while(goes_on).count()
    }

    #[test]
    fn only_a_transfer_that_gets_next_to_nowhere_is_given_up() {
        assert_eq!(bursts(|_| 0), 32);
        assert_eq!(bursts(|number| number * 6), 32);
        assert_eq!(bursts(|number| number * 7), 1000);
        assert_eq!(bursts(|number| number % 11 * 100), 161);
    }
}
