//! Generates the gRPC glue between the retain manager and its workers. The messages are in `src/retain/wire.rs`.

use tonic_build::manual::{Builder, Method, Service};

fn main() {
    let method = |name: &str, route: &str| {
        let envelope = "crate::retain::wire::Envelope";
        Method::builder()
            .name(name)
            .route_name(route)
            .input_type(envelope)
            .output_type(envelope)
            .codec_path("tonic_prost::ProstCodec")
    };
    let service = Service::builder()
        .name("Retain")
        .package("gleaner.v1")
        .method(method("ping", "Ping").build())
        .method(method("session", "Session").client_streaming().server_streaming().build());
    Builder::new().compile(&[service.build()]);
    println!("cargo::rerun-if-changed=build.rs");
}
