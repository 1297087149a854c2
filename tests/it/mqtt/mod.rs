//! MQTT through the gateway to a real Mosquitto. Numbers in brackets are statement ids of MQTT 5.

pub mod kit;

mod connecting;
mod fairness;
mod limits;
mod malformed;
mod manual;
mod metrics;
mod publishing;
mod receiving;
mod renewal;
mod repeats;
mod reports;
mod sessions;
mod shared;
mod stock_clients;
mod subscribing;
mod transports;
mod websocket;
mod wills;
