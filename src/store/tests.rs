//! One suite for both stores, and then what is peculiar to each.

use std::fs;
use std::process::{Child, Command, Stdio};

use serde_json::Value as Json;
use tempfile::TempDir;

use super::*;

const PATIENCE: Duration = Duration::from_secs(30);

/// Where a store lives between openings.
struct Home {
    folder: TempDir,
    server: Option<(Child, String)>,
}

struct Silent;

impl Peer for Silent {
    fn hear(&self, _: Json) {}

    fn answer(&self, question: Json) -> Json {
        question.as_str().unwrap_or_default().repeat(3).into()
    }
}

impl Home {
    fn embedded() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), server: None }
    }

    fn nats() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/target/nats-server"));
        command.args(["-js", "-a", "127.0.0.1", "-p", "-1", "-sd", ".", "--ports_file_dir", "."]);
        let server = command.current_dir(&folder).stderr(Stdio::null()).spawn().expect("`make setup` installs it");
        let ports = folder.path().join(format!("nats-server_{}.ports", server.id()));
        let mut home = Self { folder, server: Some((server, String::new())) };
        let url =
            || Some(serde_json::from_slice::<Json>(&fs::read(&ports).ok()?).ok()?["nats"][0].as_str()?.to_owned());
        eventually(|| url().is_some());
        home.server.as_mut().unwrap().1 = url().unwrap();
        home
    }

    fn try_open(&self) -> Result<Store, StoreError> {
        let Some((_, url)) = &self.server else { return Store::open(self.folder.path()) };
        let settings = NatsSettings {
            servers: vec![url.clone()],
            site: "watchgate".into(),
            node: "test".into(),
            replicas: None,
            tls: crate::net::tls::client(None).unwrap(),
            requires_tls: false,
            login: Login::Anonymous,
            lease: Duration::from_secs(3),
            serve_stale: Duration::ZERO,
        };
        Store::connect(settings, PATIENCE)
    }

    fn open(&self) -> Store {
        self.try_open().unwrap()
    }

    /// With a lease.
    fn join(&self) -> (Store, Arc<Cluster>) {
        let store = self.open();
        let cluster = store.cluster().unwrap().clone();
        cluster.join(Arc::new(Silent));
        eventually(|| cluster.has_lease());
        (store, cluster)
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        if let Some((server, _)) = &mut self.server {
            server.kill().and_then(|()| server.wait()).unwrap();
        }
    }
}

#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let since = std::time::Instant::now();
    while !holds() {
        assert!(since.elapsed() < PATIENCE);
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn write(key: &str, value: Option<&str>) -> Write {
    Write { kind: Kind::Entity, key: key.to_owned(), value: value.map(str::to_owned) }
}

/// As a gateway does it.
fn put(store: &mut Store, writes: &[Write]) {
    while matches!(
        store.commit(writes).map_err(|error| assert!(matches!(error, StoreError::Overtaken), "{error}")),
        Err(())
    ) {
        store.pass_over_news();
    }
    store.applied(None);
}

fn entities(store: &Store) -> Vec<String> {
    let mut all = Vec::new();
    store
        .each(Kind::Entity, |key, value| Ok::<_, String>(format!("{key}={value}")).map(|each| all.push(each)))
        .unwrap();
    all
}

macro_rules! on_both {
    ($(fn $name:ident($home:ident) $body:block)*) => {$(
        mod $name {
            use super::*;

            fn check($home: Home) $body

            #[test]
            fn in_sqlite() {
                check(Home::embedded());
            }

            #[test]
            fn on_nats() {
                check(Home::nats());
            }
        }
    )*};
}

on_both! {
    fn records_outlive_the_store_that_wrote_them(home) {
        let mut store = home.open();
        put(&mut store, &[write("a", Some("1")), write("b", Some("2")), write("a", Some("3")), write("c", None)]);
        put(&mut store, &[write("b", None), Write { kind: Kind::User, ..write("a", Some("4")) }]);
        assert_eq!(entities(&store), ["a=3"]);
        drop(store);
        assert_eq!(entities(&home.open()), ["a=3"]);
    }

    fn any_text_is_a_key_or_a_value(home) {
        let texts = ["", " ", "a.b.*.>", "\0", "\r\n", "\"'\\", "Zürich 🚲", "\u{2028}\u{FFFD}"];
        let writes = texts.map(|text| write(text, Some(text)));
        put(&mut home.open(), &writes);
        let mut expected = Records::default();
        writes.iter().for_each(|write| expected.write(write));
        assert_eq!(home.open().records().unwrap(), expected);
        assert_eq!(expected.len(), texts.len());
    }

    fn a_key_is_made_once(home) {
        assert_eq!(home.open().key("k", || Some("first".to_owned())).unwrap(), "first");
        assert_eq!(home.open().key("k", || Some("second".to_owned())).unwrap(), "first");
        assert!(home.open().key("other", || None).is_err());
    }

    fn a_change_larger_than_a_message_is_stored_whole(home) {
        let value = "x".repeat(1000);
        put(&mut home.open(), &Vec::from_iter((0..3000).map(|number| write(&number.to_string(), Some(&value)))));
        assert_eq!(home.open().records().unwrap().iter().filter(|(.., stored)| *stored == value).count(), 3000);
    }

    fn random_writes_agree_with_a_map_and_with_a_backup(home) {
        let (mut random, mut model) = (fastrand::Rng::with_seed(9), Records::default());
        for _ in 0..4 {
            let mut store = home.open();
            for _ in 0..20 {
                let writes = Vec::from_iter((0..random.usize(1..6)).map(|_| Write {
                    kind: random.choice([Kind::Entity, Kind::Revocation, Kind::Queued]).unwrap(),
                    key: random.u8(..12).to_string(),
                    value: (random.u8(..4) > 0).then(|| random.u32(..).to_string()),
                }));
                writes.iter().for_each(|write| model.write(write));
                put(&mut store, &writes);
            }
            assert_eq!(store.records().unwrap(), model);
        }
        let mut text = Vec::new();
        backup::write(&home.open().records().unwrap(), &mut text).unwrap();
        assert_eq!(backup::read(str::from_utf8(&text).unwrap()), Ok(model));
    }
}

#[test]
fn a_folder_has_one_owner_and_any_number_of_readers() {
    let home = Home::embedded();
    let mut owner = home.open();
    put(&mut owner, &[write("a", Some("1"))]);
    assert!(matches!(home.try_open(), Err(StoreError::Owned(_))));
    assert_eq!(Store::read_folder(home.folder.path()).unwrap(), owner.records().unwrap());
}

#[test]
fn a_database_that_was_altered_or_has_gone_back_is_refused() {
    let cases = [
        ("UPDATE records SET value = '2'", "checksum"),
        ("UPDATE records SET key = 'b'", "checksum"),
        ("DELETE FROM records", "checksum"),
        ("UPDATE seal SET commits = 0", "lacks its last 1 change"),
        ("PRAGMA user_version = 3", "newer watchgate"),
    ];
    for (sql, cause) in cases {
        let home = Home::embedded();
        put(&mut home.open(), &[write("a", Some("1"))]);
        rusqlite::Connection::open(home.folder.path().join("watchgate.db")).unwrap().execute_batch(sql).unwrap();
        for error in [home.try_open().err().unwrap(), Store::read_folder(home.folder.path()).unwrap_err()] {
            assert!(error.to_string().contains(cause), "{sql}: {error}");
        }
    }
}

#[test]
fn a_backup_that_is_cut_or_altered_anywhere_is_refused() {
    let (mut records, mut bytes) = (Records::default(), Vec::new());
    [write("a", Some("17")), write("b", Some("2"))].iter().for_each(|write| records.write(write));
    backup::write(&records, &mut bytes).unwrap();
    let text = String::from_utf8(bytes).unwrap();
    assert!((0..text.len() - 1).all(|length| backup::read(&text[..length]).is_err()));
    for (from, to) in [("\"17\"", "\"18\""), ("\"a\"", "\"b\""), ("entity", "novelty"), ("state\":1", "state\":2")] {
        assert!(backup::read(&text.replacen(from, to, 1)).is_err(), "{from}");
    }
    assert!(backup::read(&text.repeat(2)).is_err());
}

#[test]
fn of_two_writers_who_saw_the_same_only_the_first_wins() {
    let home = Home::nats();
    let (mut first, mut second) = (home.open(), home.open());
    put(&mut first, &[write("a", Some("first"))]);
    assert!(matches!(second.commit(&[write("a", Some("second"))]), Err(StoreError::Overtaken)));
    assert_eq!(second.news().unwrap().writes, [write("a", Some("first"))]);
    assert_eq!(entities(&home.open()), ["a=first"]);
}

#[test]
fn a_change_is_awaited_until_it_is_applied_or_the_lease_is_over() {
    let home = Home::nats();
    let ((mut writer, cluster), (mut follower, other)) = (home.join(), home.join());
    put(&mut writer, &[write("a", Some("1"))]);
    eventually(|| follower.news().is_some());
    follower.applied(Some("done".into()));
    cluster.await_others(&cluster.receipt());
    assert_eq!(cluster.take_reports(&cluster.receipt()), [Some("done".into())]);

    put(&mut writer, &[write("a", Some("2"))]);
    cluster.await_others(&cluster.receipt());
    assert_eq!(cluster.take_reports(&cluster.receipt()), [None]);
    assert!(!other.may_serve(), "it has not applied the change");
    follower.pass_over_news();
    eventually(|| other.may_serve());
    assert_eq!(entities(&follower), ["a=2"]);
}

#[test]
fn an_answer_larger_than_a_message_comes_whole() {
    let home = Home::nats();
    let ((_asker, cluster), (_other, _)) = (home.join(), home.join());
    eventually(|| cluster.nodes().len() == 2);
    let question = "x".repeat(500_000);
    assert!(cluster.ask(&question.as_str().into()) == [("test".into(), Some(question.repeat(3).into()))]);
}
