fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=spider");
    let descriptors = protox::compile(["spider/v1/link.proto"], ["."])?;
    // Ordered maps keep every encoding deterministic.
    prost_build::Config::new().bytes(["."]).btree_map(["."]).compile_fds(descriptors)?;
    Ok(())
}
