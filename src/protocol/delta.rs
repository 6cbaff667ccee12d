//! Choosing which blocks of a file to ask the receiver about.
//!
//! The first question covers the file with large blocks. The parts that the old copy lacks are asked about
//! again in smaller blocks, while the likely saving exceeds the cost of the hashes and the turnaround. So
//! a few edits in a large file take a few short questions, and an unrelated copy wastes little.

use crate::codec::files::parts::blocks::{HASH_LENS, LEAST_BLOCK_LEN, MAX_BLOCKS, MAX_QUESTIONS};
use std::{collections::VecDeque, ops::Range};
use tracing::debug;

/// Questions that find nothing may cost this share of the file's air time, plus one turn.
const SEARCH_BUDGET: f64 = 0.045;
/// This share of the bytes that one block size has saved may be spent on the next size.
const REINVESTED: f64 = 0.25;
/// Before anything is known, a file is taken to have been changed in so many places.
const USUAL_EDITS: f64 = 5.0;
/// One block size gets at most the larger of these: so many hashes, or so many for each block that the size
/// before did not find. Coming down in steps is far cheaper than covering a large file with small blocks.
const FIRST_HASHES: f64 = 160.0;
const HASHES_PER_MISS: f64 = 8.0;
/// A question must promise to save this many times its cost, since the promise is only a guess.
const LEAST_RETURN: f64 = 1.5;
/// Hashes have this many bits to spare, so that only about one search in 256 meets a false match
/// and has to send the file whole.
const SPARE_BITS: f64 = 8.0;
/// The bytes on the air for each byte of hashes, with frames and the answer's bit.
const FRAMING: f64 = 1.14;
/// The bytes of the further offer that each question makes necessary.
const OFFER_BYTES: f64 = 65.0;

/// What is known before the search.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stakes {
    pub size: u64,
    pub old_size: u64,
    /// What the file would take if it were sent whole.
    pub packed: u64,
    /// The bytes that could be sent in the time of one turn.
    pub turn: u64,
    /// Whether long stretches are likely to be the same however much was edited, as a document's styles are.
    pub has_fixed_parts: bool,
}

/// The blocks of one question.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Blocks {
    pub block_len: u64,
    pub hash_len: u8,
    pub offsets: Vec<u64>,
}

#[derive(Debug)]
pub(crate) struct Search {
    stakes: Stakes,
    /// What the old copy is not known to hold, in order.
    gaps: Vec<Range<u64>>,
    /// About how many bytes the gaps take once packed.
    packed_gaps: f64,
    /// The questions with the present size of block that are still to be asked.
    queued: VecDeque<Blocks>,
    /// The present block size, with its cost and its results so far.
    level: Option<Level>,
    /// The bytes that may still be spent on questions.
    credit: f64,
    /// The bytes spent since a block was last found.
    wasted: f64,
    questions: u32,
}

#[derive(Clone, Copy, Debug)]
struct Level {
    block_len: u64,
    cost: f64,
    /// What the gaps took once packed, before this size was asked about.
    packed_before: f64,
    hits: u64,
    misses: u64,
}

impl Search {
    pub fn new(stakes: Stakes) -> Self {
        let credit = SEARCH_BUDGET * stakes.packed as f64 + stakes.turn as f64;
        let gaps = Vec::from([0..stakes.size; 1]);
        Self {
            stakes,
            gaps,
            packed_gaps: stakes.packed as f64,
            queued: VecDeque::new(),
            level: None,
            credit,
            wasted: 0.0,
            questions: 0,
        }
    }

    /// `None` once no further question is worth asking.
    pub fn next_question(&mut self) -> Option<Blocks> {
        if self.queued.is_empty() {
            self.plan_level();
        }
        self.queued.pop_front().inspect(|_| self.questions += 1)
    }

    /// Notes which of the blocks `asked` the old copy holds.
    pub fn record(&mut self, asked: &Blocks, found: &[bool]) {
        let mut hits = asked
            .offsets
            .iter()
            .zip(found)
            .filter(|(_, found)| **found)
            .map(|(&offset, _)| offset)
            .peekable();
        let count = hits.clone().count();
        if let Some(level) = &mut self.level {
            level.hits += count as u64;
            level.misses += (found.len() - count) as u64;
        }
        self.packed_gaps -= self.packed(count as u64 * asked.block_len);
        for mut gap in std::mem::take(&mut self.gaps) {
            while let Some(offset) = hits.next_if(|offset| gap.contains(offset)) {
                self.gaps.push(gap.start..offset);
                gap.start = offset + asked.block_len;
            }
            self.gaps.push(gap);
        }
        self.gaps.retain(|gap| !gap.is_empty());
    }

    /// The parts of the file that must be sent.
    pub fn gaps(&self) -> &[Range<u64>] {
        &self.gaps
    }

    /// Whether a block size has just been finished with, and has found anything.
    pub fn has_narrowed(&self) -> bool {
        self.queued.is_empty() && self.level.is_some_and(|level| level.hits > 0)
    }

    /// Says what the gaps really take once packed. Otherwise they are taken to pack as the whole file does, which is
    /// far from true of a document whose text lies among much markup.
    pub fn weigh_gaps(&mut self, packed: u64) {
        self.packed_gaps = packed as f64;
    }

    fn unmatched(&self) -> u64 {
        self.gaps.iter().map(|gap| gap.end - gap.start).sum()
    }

    /// What so many bytes of the gaps take once packed.
    fn packed(&self, bytes: u64) -> f64 {
        bytes as f64 * self.packed_gaps / self.unmatched().max(1) as f64
    }

    /// Each hash is compared with the old copy at every offset, so a larger copy needs longer hashes.
    fn hash_len(&self, hashes: f64) -> u8 {
        let bits = (hashes.max(1.0) * self.stakes.old_size.max(1) as f64).log2() + SPARE_BITS;
        ((bits / 8.0).ceil() as u8).clamp(*HASH_LENS.start(), *HASH_LENS.end())
    }

    fn cost(&self, hashes: usize, hash_len: u8) -> f64 {
        let questions = hashes.div_ceil(MAX_BLOCKS) as f64;
        hashes as f64 * f64::from(hash_len) * FRAMING
            + questions * (self.stakes.turn as f64 + OFFER_BYTES)
    }

    /// Charges the credit for a finished block size, and adds a share of what that size has saved.
    fn update_credit(&mut self, Level { cost, packed_before, hits, .. }: Level) {
        self.credit += REINVESTED * (packed_before - self.packed_gaps).max(0.0) - cost;
        self.wasted = if hits == 0 { self.wasted + cost } else { 0.0 };
        if hits == 0 {
            // Nothing matched, so the gaps are probably new data. Budget for them alone, not for the whole file.
            let budget = SEARCH_BUDGET * self.packed_gaps + self.stakes.turn as f64;
            self.credit = self.credit.min(budget - self.wasted);
        }
    }

    /// How many hashes to ask about next. A block size leaves one block for each edit, so more hashes leave less to
    /// send. Two sizes need fewer hashes than one, but take another turn, and the first may find nothing if its blocks
    /// are large. So they are considered only if it `will_match` anyway.
    fn best_hashes(&self, edits: f64, hash_len: u8, will_match: bool) -> f64 {
        let hash = f64::from(hash_len);
        // The sum is least when the hashes of each size cost as much as what is left to send after the last.
        let for_one = (self.packed_gaps * edits / hash).sqrt();
        let for_two = (self.packed_gaps * edits * edits / hash).cbrt();
        let saving = (2.0 * for_one - 3.0 * for_two) * hash * FRAMING;
        if will_match && saving > self.stakes.turn as f64 + OFFER_BYTES { for_two } else { for_one }
    }

    fn plan_level(&mut self) {
        let last = self.level.take();
        if let Some(last) = last {
            self.update_credit(last);
        } else if self.questions > 0 {
            return;
        }
        let edits = last.map_or(USUAL_EDITS, |last| last.misses.max(1) as f64);
        let most = FIRST_HASHES
            .max(HASHES_PER_MISS * edits)
            .min(f64::from(MAX_QUESTIONS - self.questions) * MAX_BLOCKS as f64);
        let will_match = last.is_none() && self.stakes.has_fixed_parts;
        let best = |hash_len| self.best_hashes(edits, hash_len, will_match).min(most);
        let hash_len = self.hash_len(best(self.hash_len(most)));
        let affordable = (1..=best(hash_len) as usize)
            .take_while(|&hashes| self.cost(hashes, hash_len) <= self.credit);
        let Some(hashes) = affordable.last() else { return };

        let block_len = (self.unmatched() / hashes as u64).max(LEAST_BLOCK_LEN);
        let blocks = |gap: &Range<u64>| {
            let start = gap.start;
            (0..(gap.end - start) / block_len).map(move |number| start + number * block_len)
        };
        let offsets: Vec<u64> = self.gaps.iter().flat_map(blocks).take(hashes).collect();
        let likely_found = (offsets.len() as f64 - edits).max(offsets.len() as f64 / 2.0);
        let saving = self.packed(block_len) * likely_found;
        let cost = self.cost(offsets.len(), hash_len);
        let is_finer = last.is_none_or(|last| block_len <= last.block_len / 2);
        if is_finer && block_len <= self.stakes.old_size && saving > LEAST_RETURN * cost {
            debug!("asking about {} blocks of {block_len} bytes", offsets.len());
            self.level = Some(Level {
                block_len,
                cost,
                packed_before: self.packed_gaps,
                hits: 0,
                misses: 0,
            });
            self.queued = offsets
                .chunks(MAX_BLOCKS)
                .map(|offsets| Blocks { block_len, hash_len, offsets: offsets.into() })
                .collect();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TURN: u64 = 250;

    /// Searches a random file whose old copy lacks the bytes at `edits`, or everything if there are
    /// none. Returns the cost of the questions, and what is left to send.
    fn search(size: u64, edits: &[u64]) -> (f64, u64) {
        let (mut search, mut cost) = (
            Search::new(Stakes {
                size,
                old_size: size,
                packed: size,
                turn: TURN,
                has_fixed_parts: false,
            }),
            0.0,
        );
        while let Some(asked) = search.next_question() {
            cost += search.cost(asked.offsets.len(), asked.hash_len);
            let intact = |&offset: &u64| {
                !edits.is_empty()
                    && !edits.iter().any(|edit| (offset..offset + asked.block_len).contains(edit))
            };
            search.record(&asked, &asked.offsets.iter().map(intact).collect::<Vec<_>>());
        }
        assert!(search.questions <= MAX_QUESTIONS);
        assert!(edits.iter().all(|edit| search.gaps().iter().any(|gap| gap.contains(edit))));
        (cost, search.unmatched())
    }

    #[test]
    fn an_unrelated_copy_costs_no_more_than_five_percent_and_a_turn() {
        for size in [0, 100, 1000, 5000, 14_000, 100_000, 1_000_000, 100_000_000] {
            let (cost, left) = search(size, &[]);
            assert!(cost <= size as f64 * 0.05 + TURN as f64 && left == size, "{cost} for {size}");
        }
    }

    #[test]
    fn a_few_edits_cost_little_however_large_the_file() {
        for size in [1_000_000, 100_000_000, 3_000_000_000] {
            let (cost, left) = search(size, &[1, 2, 3, 5, 7].map(|eighth| size / 8 * eighth + 17));
            assert!(cost + (left as f64) < 10_000.0, "{cost} and {left} for {size}");
        }
    }

    #[test]
    fn edits_in_every_large_block_are_still_found_around() {
        let (cost, left) =
            search(10_000_000, &Vec::from_iter((0..500).map(|edit| edit * 20_000 + 11)));
        assert!(cost + (left as f64) < 1_000_000.0, "{cost} and {left}");
    }
}
