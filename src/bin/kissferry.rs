//! The program with every subcommand.

#[global_allocator]
static HEAP: kissferry::cli::Heap = kissferry::cli::heap();

fn main() -> std::process::ExitCode {
    kissferry::cli::main(&HEAP)
}
