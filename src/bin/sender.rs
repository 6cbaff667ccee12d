//! `kissferry send`, under the name that the classic suite gave it.

fn main() -> std::process::ExitCode {
    kissferry::cli::main(Some(("sender", "send")))
}
