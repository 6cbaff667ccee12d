//! The symbols of a file that is being sent. Everything here blocks.

use crate::{
    codec::files::fast::{
        erasure,
        layout::{self, Layout, Run, SYMBOL_LEN, Symbol},
        status::WINDOW,
    },
    store::blob::Blob,
};
use std::{
    collections::VecDeque,
    io::{self, Write},
};

/// Holds only the blocks in use, and makes recovery symbols only when they are asked for.
pub(super) struct Symbols {
    layout: Layout,
    /// Each block's number, and its symbols from index 0 on.
    recent: VecDeque<(u16, Vec<Symbol>)>,
    /// For a broadcast: the symbols of one run from each block, and the first block's run. All runs have the same
    /// indices.
    spooled: Option<(Blob, Run)>,
}

impl Symbols {
    pub fn new(layout: Layout) -> Self {
        Self { layout, recent: VecDeque::new(), spooled: None }
    }

    /// From now on only symbols within `runs` will be asked for, in any order.
    pub fn spool(&mut self, data: &mut Blob, runs: impl Iterator<Item = Run>) -> io::Result<()> {
        let mut spool = Blob::new();
        let mut first = None;
        for run in runs {
            spool.write_all(&self.get(data, run)?)?;
            first.get_or_insert(run);
        }
        self.spooled = first.map(|first| (spool, first));
        self.recent = VecDeque::new();
        Ok(())
    }

    pub fn get(&mut self, data: &mut Blob, run: Run) -> io::Result<Vec<u8>> {
        if let Some((spool, first)) = &mut self.spooled {
            let start =
                u64::from(run.block) * u64::from(first.count) + u64::from(run.index - first.index);
            return spool.read(
                start * SYMBOL_LEN as u64..(start + u64::from(run.count)) * SYMBOL_LEN as u64,
            );
        }
        let known = self.recent.iter().position(|(block, _)| *block == run.block);
        let mut symbols = match known.and_then(|at| self.recent.remove(at)) {
            Some((_, symbols)) => symbols,
            None => layout::symbols(&data.read(self.layout.bytes(run.block))?).collect(),
        };
        let size = usize::from(self.layout.size(run.block));
        let end = usize::from(run.indices().end);
        if end > symbols.len() {
            // The erasure coder rounds its work up to such a multiple, so the extra symbols cost nothing.
            let count = (end - size).next_multiple_of(size.next_power_of_two().max(64));
            symbols.truncate(size);
            symbols.extend(erasure::encode(&symbols, count).map_err(io::Error::other)?);
        }
        let bytes = symbols[run.index.into()..end].as_flattened().to_vec();
        self.recent.push_front((run.block, symbols));
        self.recent.truncate(WINDOW.into());
        Ok(bytes)
    }
}
