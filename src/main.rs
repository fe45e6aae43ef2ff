//! The `strata` command.

/// With thousands of connections, glibc's allocator takes a tenth of the processor.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    strata::main()
}
