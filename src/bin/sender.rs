//! `kissferry send`, under the name that the classic suite gave it.

#[global_allocator]
static HEAP: kissferry::cli::Heap = kissferry::cli::heap();

fn main() -> std::process::ExitCode {
    kissferry::cli::main(Some(("sender", "send")), &HEAP)
}
