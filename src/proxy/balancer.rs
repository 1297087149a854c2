//! The PROXY protocol header, in which a balancer names the client before any other byte.

use std::net::IpAddr;

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::monitor::{Monitor, Refusal};
use crate::reason::Reason;
use crate::routing::Request;
use crate::telemetry::RequestId;

/// As the specification has it.
const MAX_V1_BYTES: usize = 107;
/// Room for the extensions that cloud balancers add.
const MAX_V2_BYTES: usize = 4096;
const MALFORMED: &str = "the PROXY header is malformed";
const TOO_LONG: &str = "the PROXY header is too long";

/// The client's address, if the header has one. With the outer `None` the connection is to be closed.
pub async fn client_address(monitor: &Monitor, stream: &mut TcpStream, peer: IpAddr) -> Option<Option<IpAddr>> {
    let (is_trusted, patience) = {
        let snapshot = monitor.snapshot();
        (snapshot.site.config.trusts_proxy(peer), snapshot.limits().head_timeout.0)
    };
    let named = match is_trusted {
        true => tokio::time::timeout(patience, read(stream)).await.unwrap_or(Err("the PROXY header took too long")),
        false => Err("this listener takes connections from `trusted_proxies` only"),
    };
    let refuse = |cause| {
        let request = Request { http: None, address: peer };
        monitor.record_refusal(RequestId::random(), &request, None, &Refusal::because(Reason::BadRequest, cause));
    };
    named.map(|client| client.map(|client| client.to_canonical())).map_err(refuse).ok()
}

/// Takes no byte beyond the header, as those belong to TLS, HTTP or MQTT.
async fn read(stream: &mut TcpStream) -> Result<Option<IpAddr>, &'static str> {
    // A health check may connect and leave, which is no fault.
    if !matches!(stream.peek(&mut [0]).await, Ok(1..)) {
        return Ok(None);
    }
    let mut header = Vec::new();
    read_more(stream, &mut header, v1::PROTOCOL_PREFIX.len()).await?;
    if header == v1::PROTOCOL_PREFIX.as_bytes() {
        read_text(stream, header).await
    } else if v2::PROTOCOL_PREFIX.starts_with(&header) {
        read_binary(stream, header).await
    } else {
        Err("the connection does not start with a PROXY header")
    }
}

async fn read_text(stream: &mut TcpStream, mut header: Vec<u8>) -> Result<Option<IpAddr>, &'static str> {
    while !header.ends_with(b"\n") {
        let mut ahead = [0; MAX_V1_BYTES];
        let arrived = stream.peek(&mut ahead).await.ok().filter(|count| *count > 0).ok_or(MALFORMED)?;
        let count = ahead.iter().position(|byte| *byte == b'\n').map_or(arrived, |end| end + 1);
        if header.len() + count > MAX_V1_BYTES {
            return Err(TOO_LONG);
        }
        read_more(stream, &mut header, count).await?;
    }
    let parsed = v1::Header::try_from(header.as_slice()).ok().filter(|parsed| parsed.header.len() == header.len());
    Ok(match parsed.ok_or(MALFORMED)?.addresses {
        v1::Addresses::Tcp4(addresses) => Some(addresses.source_address.into()),
        v1::Addresses::Tcp6(addresses) => Some(addresses.source_address.into()),
        v1::Addresses::Unknown => None,
    })
}

async fn read_binary(stream: &mut TcpStream, mut header: Vec<u8>) -> Result<Option<IpAddr>, &'static str> {
    const FIXED_BYTES: usize = 16;
    let missing = FIXED_BYTES - header.len();
    read_more(stream, &mut header, missing).await?;
    let length = usize::from(u16::from_be_bytes(*header.last_chunk().ok_or(MALFORMED)?));
    if FIXED_BYTES + length > MAX_V2_BYTES {
        return Err(TOO_LONG);
    }
    read_more(stream, &mut header, length).await?;
    let parsed = v2::Header::try_from(header.as_slice()).map_err(|_| MALFORMED)?;
    Ok(match parsed.addresses {
        _ if parsed.command == v2::Command::Local => None,
        v2::Addresses::IPv4(addresses) => Some(addresses.source_address.into()),
        v2::Addresses::IPv6(addresses) => Some(addresses.source_address.into()),
        v2::Addresses::Unix(_) | v2::Addresses::Unspecified => None,
    })
}

async fn read_more(stream: &mut TcpStream, header: &mut Vec<u8>, count: usize) -> Result<(), &'static str> {
    let mut more = vec![0; count];
    stream.read_exact(&mut more).await.map_err(|_| MALFORMED)?;
    header.append(&mut more);
    Ok(())
}
