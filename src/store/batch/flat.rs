//! What the files of a batch are called at a station that takes no folders.

use super::{Batch, BatchFile};
use crate::store::path::{RemotePath, free_name};
use std::collections::HashMap;

impl Batch {
    /// Each file goes by its own name, unless another has or may have the same, and then by its whole path with `_`
    /// between the parts. Two paths never get one name, since a station that replaces files would keep only the last.
    pub(crate) fn flat_names(&self) -> Vec<String> {
        if let Some(names) = &self.earlier_flat_names {
            return names.clone();
        }
        let own_name =
            |file: &BatchFile| file.name.rsplit('/').next().unwrap_or_default().to_owned();
        let mut counts = HashMap::<_, usize>::new();
        for file in &self.files {
            *counts.entry(own_name(file).to_lowercase()).or_default() += 1;
        }
        // A file outside any folder goes under its own name once it is left alone, so no other may have taken that.
        let mut owners = HashMap::new();
        for file in self.files.iter().filter(|file| !file.name.contains('/')) {
            owners
                .entry(RemotePath::file_name(&file.name).as_str().to_lowercase())
                .or_insert(&file.name);
        }
        let mut names = Vec::new();
        for file in &self.files {
            let wanted = match counts[&own_name(file).to_lowercase()] {
                1 if !self.is_part_of_tree => own_name(file),
                _ => file.name.replace('/', "_"),
            };
            names.push(free_name(&wanted, |name| {
                *owners.entry(name.to_lowercase()).or_insert(&file.name) == &file.name
            }));
        }
        names
    }

    /// Leaves out the files at the places that are `done`. The rest keep their names, and so take none of theirs.
    #[cfg(feature = "web")]
    pub(crate) fn leave_out(&mut self, done: &std::collections::BTreeSet<usize>) {
        let named = self.flat_names().into_iter().zip(std::mem::take(&mut self.files)).enumerate();
        let (names, files) =
            named.filter(|(place, _)| !done.contains(place)).map(|(_, it)| it).unzip();
        (self.earlier_flat_names, self.files) = (Some(names), files);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_file_takes_a_name_that_a_loose_one_has() {
        let mut batch = Batch::new();
        for name in ["d/x", "A.txt", "a.txt", "e/x", "a_1.txt", "d_x"] {
            batch.add_as("missing".as_ref(), name.into());
        }
        assert_eq!(batch.flat_names(), ["d_x_1", "A.txt", "a_2.txt", "e_x", "a_1.txt", "d_x"]);
    }
}
