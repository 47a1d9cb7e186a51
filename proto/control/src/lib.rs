//! Picket's control plane: the topology and the gRPC API that carries it.
