//! The program with every subcommand.

fn main() -> std::process::ExitCode {
    kissferry::cli::main(None)
}
