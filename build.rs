//! Generates the Rust messages and gRPC service of retain's protocol, which `src/retain/wire.rs` includes.
//!
//! `protox` parses the `.proto` file, so the build needs no `protoc`.

use std::error::Error;

const PROTO_DIR: &str = "proto";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={PROTO_DIR}");
    let descriptors = protox::compile(["gleaner/v1/retain.proto"], [PROTO_DIR])?;

    // These fields are `Bytes` and not `Vec<u8>`, so that a batch is not copied when it is decoded or sent again.
    tonic_prost_build::configure()
        .bytes(".gleaner.v1.Envelope")
        .bytes(".gleaner.v1.ManagerRequest.batch")
        .compile_fds(descriptors)?;
    Ok(())
}
