//! The image, the Compose file and the Kubernetes manifests, on a real Docker engine. Run by `make containers`.

mod compose;
mod docker;
mod kubernetes;
mod writer;
