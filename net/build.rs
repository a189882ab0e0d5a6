fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../proto/spider");
    tonic_prost_build::configure()
        .build_transport(false)
        .extern_path(".spider.v1", "::spider_proto")
        .extern_path(".spider.v1.Message", "crate::link::codec::Frame")
        .codec_path("crate::link::codec::FrameCodec")
        .compile_fds(protox::compile(["spider/v1/link.proto"], ["../proto"])?)?;
    Ok(())
}
