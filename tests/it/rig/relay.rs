//! A TCP relay on loopback that plays a failing network.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use parking_lot::{Condvar, Mutex};

pub struct TcpRelay {
    pub address: SocketAddr,
    shared: Arc<Shared>,
}

/// What is held back arrives once it may, as TCP would send it again.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Flow {
    #[default]
    Open,
    /// Nothing passes, and no end is told.
    Silent,
    /// Only what the client sends passes.
    ToServer,
    /// Only what the server sends passes.
    ToClient,
    /// Connections are closed, new ones too, and what was held back is lost.
    Down,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    flow: Flow,
    sockets: Vec<std::sync::Weak<TcpStream>>,
    is_dropped: bool,
}

impl TcpRelay {
    pub fn to(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { address: listener.local_addr().unwrap(), shared: Arc::default() };
        let shared = relay.shared.clone();
        thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !shared.state.lock().is_dropped) {
                let mut state = shared.state.lock();
                if state.flow == Flow::Down {
                    continue;
                }
                let Ok(far) = TcpStream::connect(server) else { continue };
                let [near, far] = [near, far].map(Arc::new);
                state.sockets.extend([&near, &far].map(Arc::downgrade));
                for (from, to, way) in [(near.clone(), far.clone(), Flow::ToServer), (far, near, Flow::ToClient)] {
                    let shared = shared.clone();
                    thread::spawn(move || shared.copy(&from, &to, way));
                }
            }
        });
        relay
    }

    pub fn set(&self, flow: Flow) {
        let mut state = self.shared.state.lock();
        state.flow = flow;
        if flow == Flow::Down {
            for socket in state.sockets.drain(..).filter_map(|socket| socket.upgrade()) {
                let _closed_already = socket.shutdown(Shutdown::Both);
            }
        }
        self.shared.changed.notify_all();
    }
}

impl Drop for TcpRelay {
    fn drop(&mut self) {
        self.shared.state.lock().is_dropped = true;
        self.set(Flow::Down);
        // Wakes the accepting thread.
        drop(TcpStream::connect(self.address));
    }
}

impl Shared {
    fn copy(&self, mut from: &TcpStream, mut to: &TcpStream, way: Flow) {
        let (mut buffer, _) = ([0; 16 << 10], to.set_nodelay(true));
        loop {
            let count = from.read(&mut buffer).unwrap_or(0);
            self.changed
                .wait_while(&mut self.state.lock(), |state| ![Flow::Open, Flow::Down, way].contains(&state.flow));
            if count == 0 || to.write_all(&buffer[..count]).is_err() {
                let _closed_already = to.shutdown(Shutdown::Write);
                return;
            }
        }
    }
}
