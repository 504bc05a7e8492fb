#![no_main]
libfuzzer_sys::fuzz_target!(init: facstore_fuzz::allow_caught_panics(), |input: &[u8]| {
    facstore_fuzz::ticket(input);
});
