//! `kissferry send`, under the name that the classic suite gave it.

mod launcher;

fn main() -> std::process::ExitCode {
    launcher::run()
}
