//! Both ends of HTTP/2, behind blocking calls.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock, mpsc};

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::server::SendResponse;
use h2::{RecvStream, SendStream};
use http::{HeaderMap, request, response};
use rustls::{ClientConfig, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{PATIENCE, Request};

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

type Arrival = (http::Request<RecvStream>, SendResponse<Bytes>);

/// One connection.
pub struct Http2Client(SendRequest<Bytes>);

pub struct Http2Upstream {
    pub address: SocketAddr,
    arrivals: mpsc::Receiver<Arrival>,
    accepting: JoinHandle<()>,
}

/// A request that has no response yet.
pub struct Call {
    pub sending: SendStream<Bytes>,
    response: ResponseFuture,
}

/// One end of a stream that has both its heads.
pub struct Side {
    pub sending: SendStream<Bytes>,
    pub receiving: RecvStream,
}

impl Http2Client {
    /// With prior knowledge, without TLS.
    pub fn connect(address: SocketAddr) -> Self {
        block(async { Self::over(TcpStream::connect(address).await.unwrap()).await })
    }

    pub fn connect_tls(address: SocketAddr, name: &'static str, config: Arc<ClientConfig>) -> Self {
        block(async {
            let tcp = TcpStream::connect(address).await.unwrap();
            let tls = TlsConnector::from(config).connect(name.try_into().unwrap(), tcp).await.unwrap();
            assert_eq!(tls.get_ref().1.alpn_protocol(), Some(&b"h2"[..]));
            Self::over(tls).await
        })
    }

    async fn over(socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) -> Self {
        // Wide, so that one stream that nobody reads does not hold up the others.
        let handshake = h2::client::Builder::new().initial_connection_window_size(1 << 28).handshake(socket);
        let (sender, connection) = handshake.await.unwrap();
        tokio::spawn(connection);
        Self(sender)
    }

    /// The target is a whole URL. The stream of a POST stays open for its body.
    pub fn call(&self, request: Request) -> Call {
        let builder = http::Request::builder().method(request.method.as_str()).uri(&request.target);
        let builder = request.headers.iter().fold(builder, |builder, (name, value)| builder.header(name, value));
        let mut sender = block(self.0.clone().ready()).unwrap();
        let (response, sending) = sender.send_request(builder.body(()).unwrap(), request.method != "POST").unwrap();
        Call { sending, response }
    }
}

impl Call {
    #[track_caller]
    pub fn response(self) -> Result<(response::Parts, Side), h2::Error> {
        let (head, receiving) = block(self.response)?.into_parts();
        Ok((head, Side { sending: self.sending, receiving }))
    }

    #[track_caller]
    pub fn status(self) -> u16 {
        self.response().unwrap().0.status.as_u16()
    }
}

impl Http2Upstream {
    pub fn start(tls: Option<Arc<ServerConfig>>) -> Self {
        let listener = block(async { TcpListener::bind("127.0.0.1:0").await.unwrap() });
        let (address, (arrive, arrivals)) = (listener.local_addr().unwrap(), mpsc::channel());
        let accepting = RUNTIME.spawn(async move {
            while let Ok((tcp, _)) = listener.accept().await {
                tcp.set_nodelay(true).unwrap();
                match &tls {
                    Some(config) => tokio::spawn(serve(
                        TlsAcceptor::from(config.clone()).accept(tcp).await.unwrap(),
                        arrive.clone(),
                    )),
                    None => tokio::spawn(serve(tcp, arrive.clone())),
                };
            }
        });
        Self { address, arrivals, accepting }
    }

    /// The next request, not yet answered.
    #[track_caller]
    pub fn arrival(&self) -> Arrival {
        self.arrivals.recv_timeout(PATIENCE).expect("no request reached the upstream")
    }

    /// The next request, answered with the head of a 200.
    #[track_caller]
    pub fn accept(&self) -> (request::Parts, Side) {
        let (request, mut responder) = self.arrival();
        let (head, receiving) = request.into_parts();
        (head, Side { sending: responder.send_response(http::Response::new(()), false).unwrap(), receiving })
    }
}

impl Drop for Http2Upstream {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}

impl Side {
    /// Whether the stream took the bytes.
    pub fn send(&mut self, bytes: impl Into<Bytes>) -> bool {
        self.sending.send_data(bytes.into(), false).is_ok()
    }

    pub fn finish(&mut self) {
        self.sending.send_data(Bytes::new(), true).unwrap();
    }

    /// The next data; `None` at an orderly end.
    #[track_caller]
    pub fn receive(&mut self) -> Result<Option<Bytes>, h2::Error> {
        loop {
            let Some(data) = block(self.receiving.data()).transpose()? else { return Ok(None) };
            self.receiving.flow_control().release_capacity(data.len())?;
            if !data.is_empty() {
                return Ok(Some(data));
            }
        }
    }

    #[track_caller]
    pub fn rest(&mut self) -> Result<Vec<u8>, h2::Error> {
        let mut bytes = Vec::new();
        while let Some(data) = self.receive()? {
            bytes.extend(data);
        }
        Ok(bytes)
    }

    #[track_caller]
    pub fn trailers(&mut self) -> HeaderMap {
        block(self.receiving.trailers()).unwrap().expect("there are no trailers")
    }
}

async fn serve(socket: impl AsyncRead + AsyncWrite + Unpin, arrive: mpsc::Sender<Arrival>) -> Option<()> {
    let mut connection = h2::server::handshake(socket).await.ok()?;
    loop {
        arrive.send(connection.accept().await?.ok()?).ok()?;
    }
}

#[track_caller]
fn block<T>(future: impl Future<Output = T>) -> T {
    RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, future).await }).expect("Gave up waiting for the peer")
}
