//! The `skewd` command.

fn main() -> std::process::ExitCode {
    skewd::cli::main()
}
