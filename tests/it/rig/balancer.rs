//! Hands each connection to the next of several gateways, so that no two steps of a flow meet the same one.

use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use parking_lot::Mutex;

use super::Gateway;

pub struct Balancer {
    pub address: SocketAddr,
    targets: Arc<Mutex<Vec<SocketAddr>>>,
}

impl Balancer {
    /// It closes every connection until it has targets.
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let balancer = Self { address: listener.local_addr().unwrap(), targets: Arc::default() };
        let targets = Arc::downgrade(&balancer.targets);
        thread::spawn(move || {
            for (turn, client) in listener.incoming().flatten().enumerate() {
                let Some(targets) = targets.upgrade() else { return };
                let target = targets.lock().iter().cycle().nth(turn).copied();
                let Some(Ok(server)) = target.map(TcpStream::connect) else { continue };
                copy(client.try_clone().unwrap(), server.try_clone().unwrap());
                copy(server, client);
            }
        });
        balancer
    }

    pub fn serve<'a>(&self, gateways: impl IntoIterator<Item = &'a Gateway>) {
        *self.targets.lock() = gateways.into_iter().map(|gateway| gateway.port.address()).collect();
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }
}

fn copy(mut from: TcpStream, mut to: TcpStream) {
    thread::spawn(move || (std::io::copy(&mut from, &mut to).is_ok(), to.shutdown(Shutdown::Write).is_ok()));
}
