//! What a load test found.

use super::peer::{Operation, Record, Verb};
use crate::{TransferError, codec::text::size};
use serde_json::{Value, json};
use std::{collections::BTreeMap, fmt, time::Duration};

const PERCENTILES: [(&str, usize); 4] = [("p50", 50), ("p90", 90), ("p99", 99), ("max", 100)];

#[derive(Debug)]
pub(crate) struct Report {
    pub(super) peers: usize,
    pub(super) elapsed: Duration,
    /// The sorted seconds that each verb's successes took.
    pub(super) latencies: [(&'static str, Vec<f64>); 3],
    pub(super) put_off: u64,
    pub(super) refused: usize,
    /// Every operation that did not complete, by its message.
    pub(super) errors: BTreeMap<String, usize>,
    pub(super) bytes: usize,
    /// Jain's index of the stations' goodput.
    pub(super) fairness: f64,
    /// Bytes per second, on a radio channel.
    pub(super) capacity: Option<f64>,
}

impl Report {
    pub(super) fn new(records: &[Record], elapsed: Duration) -> Self {
        let operations = || records.iter().flat_map(|record| &record.operations);
        let failures = || operations().filter_map(|operation| operation.outcome.as_ref().err());
        let latencies = |verb| {
            let done = operations()
                .filter(|operation| operation.verb == verb && operation.outcome.is_ok());
            let mut seconds: Vec<_> =
                done.map(|operation| operation.latency.as_secs_f64()).collect();
            seconds.sort_by(f64::total_cmp);
            seconds
        };
        let bytes = |operations: &[Operation]| {
            operations.iter().flat_map(|operation| &operation.outcome).sum::<usize>()
        };
        let rates = records.iter().map(|Record { operations, .. }| {
            let time: Duration = operations.iter().map(|operation| operation.latency).sum();
            bytes(operations) as f64 / time.as_secs_f64().max(1e-6)
        });
        let (sum, squares) =
            rates.fold((0.0, 0.0), |(sum, squares), rate| (sum + rate, squares + rate * rate));
        let mut errors = BTreeMap::new();
        failures().for_each(|error| *errors.entry(error.to_string()).or_default() += 1);
        Self {
            peers: records.len(),
            elapsed,
            latencies: [("list", Verb::List), ("get", Verb::Get), ("put", Verb::Put)]
                .map(|(name, verb)| (name, latencies(verb))),
            put_off: records.iter().map(|record| record.put_off).sum(),
            refused: failures().filter(|error| matches!(error, TransferError::Refused(_))).count(),
            errors,
            bytes: records.iter().map(|record| bytes(&record.operations)).sum(),
            fairness: if squares > 0.0 { sum * sum / squares / records.len() as f64 } else { 1.0 },
            capacity: None,
        }
    }

    /// The operations that were refused or failed.
    pub fn incomplete(&self) -> usize {
        self.errors.values().sum()
    }

    fn completed(&self) -> usize {
        self.latencies.iter().map(|(_, seconds)| seconds.len()).sum()
    }

    fn goodput(&self) -> f64 {
        self.bytes as f64 / self.elapsed.as_secs_f64().max(1e-6)
    }

    pub fn json(&self) -> Value {
        let by_verb = self.latencies.iter().map(|(verb, seconds)| {
            let mut summary = json!({ "completed": seconds.len() });
            PERCENTILES
                .into_iter()
                .for_each(|(name, percent)| summary[name] = json!(percentile(seconds, percent)));
            (*verb, summary)
        });
        json!({
            "peers": self.peers,
            "completed": self.completed(),
            "refused": self.refused,
            "failed": self.incomplete() - self.refused,
            "errors": self.errors,
            "busy_answers": self.put_off,
            "elapsed_seconds": self.elapsed.as_secs_f64(),
            "latency_seconds": by_verb.collect::<Value>(),
            "bytes": self.bytes,
            "bytes_per_second": self.goodput(),
            "share_of_capacity": self.capacity.map(|capacity| self.goodput() / capacity),
            "fairness": self.fairness,
        })
    }
}

/// By nearest rank.
pub(super) fn percentile(sorted: &[f64], percent: usize) -> Option<f64> {
    sorted.get((sorted.len() * percent).div_ceil(100).checked_sub(1)?).copied()
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { peers, refused, put_off, fairness, .. } = self;
        let completed = self.completed();
        let failed = self.incomplete() - refused;
        writeln!(
            f,
            "{peers} peers in {:.1} s: {completed} operations completed, {refused} refused, {failed} failed",
            self.elapsed.as_secs_f64()
        )?;
        self.errors
            .iter()
            .try_for_each(|(error, count)| writeln!(f, "{count:>8} times: {error}"))?;
        writeln!(
            f,
            "\nseconds{:>10}{}",
            "done",
            PERCENTILES.map(|(name, _)| format!("{name:>10}")).concat()
        )?;
        for (verb, seconds) in &self.latencies {
            let cells = PERCENTILES.map(|(_, percent)| {
                percentile(seconds, percent)
                    .map_or(format!("{:>10}", "-"), |time| format!("{time:>10.2}"))
            });
            writeln!(f, "{:<7}{:>10}{}", verb.to_uppercase(), seconds.len(), cells.concat())?;
        }
        write!(f, "\ngoodput   {}/s", size(self.goodput() as u64))?;
        if let Some(capacity) = self.capacity {
            write!(f, ", {:.2} of the channel's capacity", self.goodput() / capacity)?;
        }
        write!(f, "\nfairness  {fairness:.2}\nbusy      {put_off} answers")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_count_towards_neither_latency_nor_goodput() {
        let get = |seconds, outcome| Operation {
            verb: Verb::Get,
            latency: Duration::from_secs(seconds),
            outcome,
        };
        let records = [
            Record { operations: vec![get(1, Ok(300))], put_off: 2 },
            Record {
                operations: vec![get(2, Ok(300)), get(1, Err(TransferError::Corrupt("x")))],
                put_off: 1,
            },
        ];
        let json = Report::new(&records, Duration::from_secs(3)).json();
        assert_eq!(
            json["latency_seconds"]["get"],
            json!({"completed": 2, "p50": 1.0, "p90": 2.0, "p99": 2.0, "max": 2.0})
        );
        let figures = ["failed", "refused", "busy_answers", "bytes_per_second", "fairness"]
            .map(|key| json[key].as_f64());
        assert_eq!(figures, [1.0, 0.0, 3.0, 200.0, 0.8].map(Some));
    }
}
