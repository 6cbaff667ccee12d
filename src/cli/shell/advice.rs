//! The next step after a failure, in terms of flags. The library's errors name none.

use crate::{
    Progress, TransferError,
    actors::files::transfer::{FUTILE, TOO_LONG},
    codec::files::{classic::CUT_SHORT, proof::BAD_SIGNATURE},
};

pub(super) const RESUME: &str =
    ". If the receiver saves to disk, running the transfer again resumes it";

const SHORTER_FRAMES: &str = ". No data got through, so also try --paclen 128 and --window-size 1";

pub(super) fn can_resume(progress: Progress) -> bool {
    progress.resumable && progress.done + progress.in_flight > 0
}

/// What to add to the message of `error`, which ended a transfer at `progress`. It may be empty.
pub(crate) fn advice(error: &TransferError, progress: Progress) -> &'static str {
    let is_stuck = progress.done == 0 && progress.in_flight > 0;
    match error {
        TransferError::NoAnswer(_) => "; the lines above give the likeliest cause",
        TransferError::KeyRequired(_) => "; give the key that it knows, with --key",
        TransferError::Refused(reason) if reason == BAD_SIGNATURE => {
            "; check that its trusted keys hold the line that keygen --show prints for your key"
        }
        TransferError::Refused(reason) if reason == CUT_SHORT => "; try --paclen 128",
        TransferError::Corrupt(CUT_SHORT) => "; the sender should try --paclen 128",
        TransferError::Refused(reason)
            if reason.contains("MD5") || reason.contains("header declares") =>
        {
            "; if a TNC cuts long frames try --paclen 128 or less, and otherwise check the cables. \
             A modem that pads frames needs the fast protocol"
        }
        TransferError::Unsuitable(reason)
            if reason.contains(TOO_LONG) && reason.contains("name") =>
        {
            "; raise --paclen if both TNCs take more, or shorten the name"
        }
        TransferError::Unsuitable(reason) if reason.contains(TOO_LONG) => {
            "; raise --paclen if both TNCs take more"
        }
        TransferError::Silence(_) if is_stuck => SHORTER_FRAMES,
        TransferError::Unsuitable(reason) if is_stuck && reason == FUTILE => SHORTER_FRAMES,
        TransferError::Silence(_) | TransferError::Cancelled if can_resume(progress) => RESUME,
        TransferError::Refused(reason) if reason == "cancelled" && can_resume(progress) => RESUME,
        _ => "",
    }
}
