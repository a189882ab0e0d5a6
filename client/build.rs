fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let descriptors = protox::compile(["etcd.proto"], ["proto", "../kv/proto"])?;
    prost_build::Config::new()
        .bytes(["."])
        .extern_path(".spider.kv.v1", "::spider_kv::messages")
        .compile_fds(descriptors)?;
    Ok(())
}
