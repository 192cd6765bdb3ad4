fn main() -> std::process::ExitCode {
    purser::run()
}
