//! The JetStream side: a stream of entries, and a bucket for what is too large for one.
//!
//! The stream republishes each entry once it is replicated, which is the quickest way to hear of it and needs no
//! consumer that a failed server could take along. What a node misses, it fetches by position.

use std::collections::HashMap;
use std::time::Duration;

use async_nats::jetstream::stream::{self, DirectGetErrorKind, Republish, Stream};
use async_nats::jetstream::{self, Context};
use async_nats::{Client, ConnectErrorKind, ConnectOptions, Event, Subscriber};
use bytes::Bytes;
use smol_str::SmolStr;

use super::objects::Objects;
use crate::store::StoreError;
use crate::unique;

/// Of the entries and the checkpoints. Raise it when an older node would misread them.
const FORMAT: i64 = 1;
const REPLICAS: usize = 3;
pub const CALL_TIMEOUT: Duration = Duration::from_secs(3);
/// Three unanswered pings end a connection.
const PING_EVERY: Duration = Duration::from_secs(2);
/// Messages beyond it are dropped. A missed entry is fetched.
const UNREAD_MESSAGES: usize = 16_384;

pub struct NatsSettings {
    pub servers: Vec<String>,
    /// Of the stream, and the first word of every subject.
    pub site: SmolStr,
    pub node: SmolStr,
    pub replicas: Option<usize>,
    pub tls: rustls::ClientConfig,
    pub requires_tls: bool,
    pub login: Login,
    pub lease: Duration,
    pub serve_stale: Duration,
}

pub enum Login {
    Anonymous,
    Password {
        user: String,
        password: String,
    },
    Token(String),
    /// The text of a `.creds` file.
    Credentials(String),
}

pub struct Log {
    pub client: Client,
    context: Context,
    stream: Stream,
    pub objects: Objects,
    /// It holds an id that is made with the stream, so that a node never takes a new stream for the old one.
    prefix: String,
}

impl Login {
    pub fn credentials(text: &str) -> Option<Self> {
        ConnectOptions::with_credentials(text).is_ok().then(|| Self::Credentials(text.to_owned()))
    }
}

impl Log {
    /// Makes the stream if there is none. After [`StoreError::Away`] it is worth trying again.
    pub async fn open(settings: &NatsSettings) -> Result<Self, StoreError> {
        let client = connect(settings).await?;
        let context = jetstream::ContextBuilder::new().timeout(CALL_TIMEOUT).build(client.clone());
        let (site, server) = (settings.site.as_str(), client.server_info());
        if !server.jetstream && server.cluster.is_none() {
            return Err(StoreError::Unusable("the NATS server has no JetStream; start it with `-js`".to_owned()));
        }
        if !client.is_server_compatible(2, 10, 0) {
            return Err(StoreError::Unusable(format!("NATS {} is too old; 2.10 is needed", server.version)));
        }
        if server.cluster.is_none() && settings.servers.len() > 1 && settings.replicas != Some(1) {
            return Err(StoreError::Unusable(format!(
                "`url` in [store] names several NATS servers, but `{}` is in no cluster, so nodes that reach \
                 another would miss revocations; give each server a `cluster` block, or set `replicas = 1` if \
                 these are addresses of one server",
                server.server_name
            )));
        }
        let wanted = settings.replicas.unwrap_or(if server.cluster.is_some() { REPLICAS } else { 1 });
        let stream = context.get_or_create_stream(new_stream(site, wanted)).await.map_err(away)?;
        let config = &stream.cached_info().config;
        let prefix = format!("{site}.{}", identify(config)?);
        if config.num_replicas < REPLICAS {
            tracing::warn!("the stream `{site}` has {} replica(s), so it depends on every one", config.num_replicas);
        }
        let objects = Objects::open(context.clone(), site, config.num_replicas).await?;
        Ok(Self { client, context, stream, objects, prefix })
    }

    pub fn subject(&self, last: &str) -> String {
        format!("{}.{last}", self.prefix)
    }

    pub async fn subscribe(&self, last: &str) -> Result<Subscriber, StoreError> {
        self.client.subscribe(self.subject(last)).await.map_err(away)
    }

    /// The largest payload that is sent as one message.
    pub fn message_limit(&self) -> usize {
        (self.client.max_payload() / 2).clamp(1, 256 << 10)
    }

    /// Returns its position.
    pub async fn append(&self, entry: Bytes) -> Result<u64, String> {
        let sent = async { self.context.publish(self.subject("log"), entry).await?.await };
        within(CALL_TIMEOUT, sent).await.map(|stored| stored.sequence)
    }

    /// `None` when the replica that answers does not have it.
    pub async fn get(&self, position: u64) -> Result<Option<Bytes>, String> {
        match self.stream.direct_get(position).await {
            Ok(message) if message.subject.as_str() == self.subject("log") => Ok(Some(message.payload)),
            Ok(_) => Err("the stream was replaced by another".to_owned()),
            Err(error) if error.kind() == DirectGetErrorKind::NotFound => Ok(None),
            Err(error) => Err(error.to_string()),
        }
    }

    pub async fn extent(&self) -> Result<stream::State, String> {
        let info = within(CALL_TIMEOUT, self.stream.get_info()).await?;
        match info.config.subjects == [self.subject("log")] {
            true => Ok(info.state),
            false => Err("the stream was replaced by another".to_owned()),
        }
    }

    /// Removes the entries up to and including `position`.
    pub async fn trim(&self, position: u64) -> Result<(), String> {
        within(CALL_TIMEOUT, self.stream.purge().sequence(position + 1).into_future()).await.map(drop)
    }
}

async fn connect(settings: &NatsSettings) -> Result<Client, StoreError> {
    let options = match &settings.login {
        Login::Anonymous => ConnectOptions::new(),
        Login::Password { user, password } => ConnectOptions::with_user_and_password(user.clone(), password.clone()),
        Login::Token(token) => ConnectOptions::with_token(token.clone()),
        Login::Credentials(text) => ConnectOptions::with_credentials(text)
            .map_err(|_| StoreError::Unusable("the NATS credentials cannot be read".to_owned()))?,
    };
    let options = (options.name(format!("watchgate {}", settings.node)))
        .tls_client_config(settings.tls.clone())
        .event_callback(async |event| match event {
            Event::Connected => tracing::info!("connected to NATS"),
            Event::Disconnected => tracing::warn!("the connection to NATS is lost"),
            Event::ServerError(error) => tracing::warn!("NATS says: {error}"),
            _ => {}
        })
        .ping_interval(PING_EVERY)
        .connection_timeout(CALL_TIMEOUT)
        .request_timeout(Some(CALL_TIMEOUT))
        .subscription_capacity(UNREAD_MESSAGES)
        .reconnect_delay_callback(|attempt| Duration::from_millis(50 * attempt.saturating_sub(1).min(10) as u64));
    let options = if settings.requires_tls { options.require_tls(true) } else { options.tls_optional() };
    options.connect(settings.servers.as_slice()).await.map_err(|error| match error.kind() {
        ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
            StoreError::Unusable(format!("NATS refuses the credentials in [store]: {error}"))
        }
        _ if error.kind() == ConnectErrorKind::Tls || error.to_string().contains("certificate") => {
            StoreError::Unusable(format!("TLS with NATS fails: {error}"))
        }
        _ => away(error),
    })
}

fn new_stream(site: &str, replicas: usize) -> stream::Config {
    let id = unique::label(12);
    let (source, destination) = (format!("{site}.{id}.log"), format!("{site}.{id}.feed"));
    let metadata = [("watchgate_format", FORMAT.to_string()), ("watchgate_id", id)];
    stream::Config {
        name: site.to_owned(),
        description: Some("Watchgate's state. Only Watchgate may write to it or purge it.".to_owned()),
        subjects: vec![source.clone()],
        num_replicas: replicas,
        allow_direct: true,
        deny_delete: true,
        discard: stream::DiscardPolicy::New,
        republish: Some(Republish { source, destination, headers_only: false }),
        metadata: HashMap::from(metadata.map(|(name, value)| (name.to_owned(), value))),
        ..Default::default()
    }
}

fn identify(config: &stream::Config) -> Result<&str, StoreError> {
    let format = config.metadata.get("watchgate_format").and_then(|format| format.parse().ok());
    match format.zip(config.metadata.get("watchgate_id")) {
        Some((found, _)) if found > FORMAT => Err(StoreError::Newer { found, known: FORMAT }),
        Some((_, id)) => Ok(id),
        None => Err(StoreError::Unusable(format!(
            "the NATS stream `{}` was not made by Watchgate; choose another `name` in [store]",
            config.name
        ))),
    }
}

pub async fn within<T, E: ToString>(patience: Duration, call: impl Future<Output = Result<T, E>>) -> Result<T, String> {
    tokio::time::timeout(patience, call).await.map_err(|_| "timed out".to_owned())?.map_err(|error| error.to_string())
}

pub fn away(cause: impl ToString) -> StoreError {
    StoreError::Away(cause.to_string())
}
