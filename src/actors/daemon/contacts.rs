//! The station's roster, which the operator may change on the page or in a spreadsheet.

use super::{
    DaemonError,
    changes::{Changes, Topic},
};
use crate::{
    actors::{blocking, link::Link, lock},
    codec::ax25::callsign::Callsign,
    store::{
        roster::{Edit, MAX_LEN, Roster, RosterError, RosterFile, Table},
        state::StateDirectory,
    },
};
use std::{
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::time::sleep;
use tracing::{info, warn};

/// The file is read this often, so a save shows by the time that the operator has turned to the page. Reading costs
/// little, and unlike times and notifications it works on every kind of disk.
const POLL: Duration = Duration::from_secs(2);

type Content = Result<Option<Vec<u8>>, RosterError>;

#[derive(Default)]
struct Current {
    /// The last one that could be read.
    roster: Arc<Roster>,
    problem: Option<String>,
}

pub(crate) struct Contacts {
    file: RosterFile,
    state: PathBuf,
    /// What the file last held. Whoever reads or writes it holds this lock, and only threads that may block do so.
    content: Mutex<Content>,
    current: Mutex<Current>,
    changes: Changes,
}

impl From<RosterError> for DaemonError {
    fn from(error: RosterError) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl Contacts {
    /// Without a `file`, the roster is the one in the state directory.
    pub(super) async fn open(
        file: Option<RosterFile>,
        state: &StateDirectory,
        changes: Changes,
    ) -> Arc<Self> {
        let contacts = Arc::new(Self {
            file: file.unwrap_or_else(|| RosterFile::in_state(state.path())),
            state: state.path().to_owned(),
            content: Mutex::new(Ok(None)),
            current: Mutex::default(),
            changes,
        });
        contacts.with_file(|_, _| {}).await;
        contacts
    }

    /// Follows the file until the link closes.
    pub fn watch(self: &Arc<Self>, link: &Link) {
        let contacts = Arc::clone(self);
        link.spawn_until_closed(async move {
            loop {
                sleep(POLL).await;
                contacts.with_file(|_, _| {}).await;
            }
        });
    }

    pub fn roster(&self) -> Arc<Roster> {
        Arc::clone(&lock(&self.current).roster)
    }

    /// Why the file is not the roster that is in use.
    pub fn problem(&self) -> Option<String> {
        lock(&self.current).problem.clone()
    }

    /// Replaces the whole file. This may also mend one that cannot be read, since a copy of that is kept.
    pub async fn replace(self: &Arc<Self>, csv: Vec<u8>) -> Result<(), DaemonError> {
        self.with_file(move |contacts, content| {
            let bytes = checked(&Table::read(&csv)?)?;
            // A request that is repeated must not put the new roster in place of the previous one.
            if content.as_ref().is_ok_and(|old| old.as_ref() == Some(&bytes)) {
                return Ok(());
            }
            contacts.file.keep_previous(&contacts.state)?;
            contacts.save(&bytes, content)
        })
        .await
    }

    pub async fn set(self: &Arc<Self>, station: Callsign, edit: Edit) -> Result<(), DaemonError> {
        self.edit(move |table| {
            table.set(station, edit);
            Ok(())
        })
        .await
    }

    pub async fn remove(self: &Arc<Self>, station: Callsign) -> Result<(), DaemonError> {
        self.edit(move |table| {
            table.remove(station).then_some(()).ok_or(DaemonError::NotFound("contact"))
        })
        .await
    }

    async fn edit(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Table) -> Result<(), DaemonError> + Send + 'static,
    ) -> Result<(), DaemonError> {
        self.with_file(|contacts, content| {
            if let Some(problem) = contacts.problem() {
                return Err(DaemonError::Invalid(format!("mend the file first: {problem}")));
            }
            let mut table = Table::of(content.clone()?.as_deref())?;
            change(&mut table)?;
            contacts.save(&checked(&table)?, content)
        })
        .await
    }

    /// Reads the file anew before `work`, so that an edit never undoes what the operator has just saved.
    async fn with_file<R: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self, &mut Content) -> R + Send + 'static,
    ) -> R {
        let contacts = Arc::clone(self);
        blocking(move || {
            let mut content = lock(&contacts.content);
            contacts.reload(&mut content);
            work(&contacts, &mut content)
        })
        .await
    }

    fn save(&self, bytes: &[u8], content: &mut Content) -> Result<(), DaemonError> {
        self.file.write(bytes)?;
        self.reload(content);
        Ok(())
    }

    fn reload(&self, content: &mut Content) {
        let found = self.file.read();
        if found == *content {
            return;
        }
        content.clone_from(&found);
        match found.and_then(|bytes| Table::of(bytes.as_deref())?.roster()) {
            Ok(roster) => {
                info!("read the roster in {}", self.file.path().display());
                *lock(&self.current) = Current { roster: Arc::new(roster), problem: None };
                self.changes.note(Topic::Contacts);
            }
            Err(error) => {
                let problem = self.file.explain(&error);
                warn!("{problem}");
                lock(&self.current).problem = Some(problem);
            }
        }
        self.changes.note(Topic::Station);
    }
}

/// The file for `table`, provided that it reads as a roster again.
fn checked(table: &Table) -> Result<Vec<u8>, DaemonError> {
    table.roster()?;
    let bytes = table.to_bytes()?;
    if bytes.len() > MAX_LEN {
        return Err(DaemonError::TooLarge(format!("a roster may have {MAX_LEN} bytes")));
    }
    Table::read(&bytes)?.roster()?;
    Ok(bytes)
}
