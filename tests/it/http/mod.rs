//! What the proxy does with requests and responses.

mod bridging;
mod headers;
mod http2;
mod messages;
mod paths;
mod queries;
mod refusals;
mod reuse;
mod tls;
mod upstreams;
mod websocket;
