//! Three gateways on three NATS servers. All but the measured gateway run on the core of the load.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use serde_json::json;

use super::process::output;
use super::{Front, Lab, Process, Proxy, watchgate};
use crate::Outcome;
use crate::plan::Row;

const SIZE: usize = 3;

/// The measured gateway's files go in the trial's folder, and the others' below it.
pub async fn start(lab: &Lab, row: &Row, front: Front, upstream: SocketAddr) -> Outcome<Proxy> {
    let root = lab.folder_of(row.name);
    let (urls, mut others) = start_nats(lab, &root).await?;
    let mut nodes = Vec::new();
    for number in 0..SIZE {
        let (folder, core) = match number {
            0 => (root.clone(), lab.proxy_core()),
            _ => (root.join(format!("node-{number}")), lab.cores[0]),
        };
        fs::create_dir_all(&folder)?;
        let (wiring, config) = (lab.wire(front, upstream)?, folder.join("watchgate.toml"));
        let arguments = watchgate::configure(lab, row, &wiring, &folder, |usual| usual)?;
        let store = format!("\n[store]\nurl = {}\nnode = \"node-{number}\"\n", json!(urls));
        let join = || fs::write(&config, fs::read_to_string(&config)? + &store);
        if number == 0 {
            // The cluster gets the very state that a single node has.
            move_state(lab, &folder, "export")?;
            join()?;
            move_state(lab, &folder, "import")?;
        } else {
            join()?;
        }
        let process = Process::start(&lab.watchgate, &arguments, &folder, core, wiring.listen).await?;
        await_log(&folder, " is ready").await?;
        nodes.push((process, wiring));
    }
    let (operator, (process, wiring)) = (nodes[1].1.admin, nodes.remove(0));
    others.extend(nodes.into_iter().map(|(process, _)| process));
    Ok(Proxy { process, wiring, operator, _others: others })
}

async fn start_nats(lab: &Lab, root: &Path) -> Outcome<(Vec<String>, Vec<Process>)> {
    let addresses = || (0..SIZE).map(|_| lab.port()).collect::<Outcome<Vec<_>>>();
    let urls = |addresses: &[SocketAddr]| Vec::from_iter(addresses.iter().map(|address| format!("nats://{address}")));
    let (clients, routes, mut servers) = (addresses()?, addresses()?, Vec::new());
    for (number, (client, route)) in clients.iter().zip(&routes).enumerate() {
        let folder = root.join(format!("nats-{number}"));
        let config = format!(
            "server_name: nats-{number}\nlisten: \"{client}\"\njetstream {{ store_dir: data, sync_interval: always }}\n\
             cluster {{ name: bench, listen: \"{route}\", routes: {} }}\n",
            json!(urls(&routes))
        );
        fs::create_dir(&folder)?;
        fs::write(folder.join("nats.conf"), config)?;
        servers.push(Process::start(&lab.nats, "-c nats.conf", &folder, lab.cores[0], *client).await?);
    }
    Ok((urls(&clients), servers))
}

fn move_state(lab: &Lab, folder: &Path, way: &str) -> Outcome {
    let [program, config, file] = [&lab.watchgate, &folder.join("watchgate.toml"), &folder.join("state.export")]
        .map(|path| path.display().to_string());
    output(&program, &["--config", &config, "state", way, &file]).map(drop)
}

/// The trial's own time limit ends the wait.
async fn await_log(folder: &Path, text: &str) -> Outcome {
    while !fs::read_to_string(folder.join("output.log"))?.contains(text) {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}
