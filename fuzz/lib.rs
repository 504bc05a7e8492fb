mod checks;

pub use checks::*;

/// libFuzzer ends the process at any panic, but facstore catches those of the decoders that it calls.
/// One that is not caught still ends it. With `RUST_BACKTRACE` set, all are shown.
pub fn allow_caught_panics() {
    drop(std::panic::take_hook());
    if std::env::var_os("RUST_BACKTRACE").is_none() {
        std::panic::set_hook(Box::new(|_| ()));
    }
}
