#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    tokenwright_fuzz::invariants::dpop_proof(data);
});
