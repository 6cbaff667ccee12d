//! `kissferry client`, under the name that the classic suite gave it.

fn main() -> std::process::ExitCode {
    kissferry::cli::main(Some(("fileserverclient", "client")))
}
