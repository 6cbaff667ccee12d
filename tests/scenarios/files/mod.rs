//! File transfers, and the file server.

mod batches;
mod broadcast;
mod classic_peer;
mod damage;
mod deltas;
mod disks;
mod equipment;
mod goodput;
mod groups;
mod keyup;
mod limits;
mod modems;
mod negotiation;
mod net;
mod resume;
mod server;
mod signing;
mod transfers;
mod unruly_channel;
