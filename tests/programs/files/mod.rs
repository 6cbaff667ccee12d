//! The programs that send, receive, serve and fetch files.

mod batches;
mod client;
#[cfg(unix)]
mod external;
mod fast;
#[cfg(unix)]
mod faults;
mod groups;
mod keys;
mod names;
mod packing;
mod receiver;
mod reports;
mod sender;
mod server;
mod silence;
mod watcher;
