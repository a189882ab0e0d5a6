#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    spider_fuzz::chunk::run(input);
});
