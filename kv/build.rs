fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let descriptors = protox::compile(["operations.proto", "stored.proto"], ["proto"])?;
    prost_build::Config::new()
        .bytes(["."])
        .type_attribute(".spider.kv.v1.Position", "#[derive(PartialOrd, Ord)]")
        .compile_fds(descriptors)?;
    Ok(())
}
