//! The state database is damaged while the gateway is down. It must run whole, or refuse to start, say why and
//! leave the files for whoever repairs them.

use std::collections::BTreeMap;
use std::fs;

use super::kit::*;

const DATABASE: &str = "watchgate.db";
const WAL: &str = "watchgate.db-wal";
/// SQLite's index of the WAL, which it makes anew at will.
const INDEX: &str = "watchgate.db-shm";
const PAGE: usize = 4096;

type Files = BTreeMap<String, Vec<u8>>;

struct Wreck {
    node: Node,
    load: Load,
    sound: Files,
    refusals: usize,
    _stage: Stage,
}

impl Wreck {
    /// SIGTERM may leave all in the database; SIGKILL leaves the latest changes in the WAL.
    fn after(signal: &str) -> Self {
        let stage = Stage::start();
        let mut node = stage.node(|site| site.settings("drain = \"1s\""));
        let load = Load::start(&stage, &[&node]);
        // Enough for a tree of several pages.
        (0..30).for_each(|number| _ = node.set(&format!("Device/{number}"), json!({"note": "synthetic ".repeat(50)})));
        checkpoint(&node);
        // As a running export does, it keeps the gateway from emptying the WAL.
        let reader = rusqlite::Connection::open(node.path("state").join(DATABASE)).unwrap();
        reader.execute_batch("BEGIN; SELECT * FROM seal").unwrap();
        load.await_changes(4, Outcome::Acknowledged);
        load.finish().assert_promise_kept();
        node.process.signal(signal);
        node.process.wait();
        if signal == "TERM" {
            drop(reader);
            checkpoint(&node);
        }
        Self { sound: read_state(&node), node, load, refusals: 0, _stage: stage }
    }

    fn try_with(&mut self, what: &str, damage: impl FnOnce(&mut Files)) {
        println!("{what}");
        let mut files = self.sound.clone();
        damage(&mut files);
        assert!(files != self.sound, "{what} is no damage");
        fs::remove_dir_all(self.node.path("state")).unwrap();
        files.iter().for_each(|(name, content)| self.node.write(&format!("state/{name}"), content));

        let mut process = Process::spawn(&mut self.node.run_command());
        eventually("it starts or ends", || process.has_ended() || process.stderr().contains(" is ready"));
        if !process.has_ended() {
            return self.load.examine().assert_promise_kept();
        }
        self.refusals += 1;
        assert_eq!(process.wait().code(), Some(1));
        assert_contains(&process.stderr(), DATABASE);
        assert_contains(&process.stderr(), "damaged");
        let left = read_state(&self.node);
        for (name, content) in &files {
            assert!(left.get(name) == Some(content), "{what}: the refusal has changed {name}");
        }
    }

    /// Where `text` is in a file.
    fn find(&self, name: &str, text: &str) -> Vec<usize> {
        let places = self.sound[name].windows(text.len()).enumerate().filter(|(_, bytes)| *bytes == text.as_bytes());
        let places: Vec<_> = places.map(|(at, _)| at).collect();
        assert!(!places.is_empty(), "{name} has no {text}");
        places
    }
}

/// Moves the WAL into the database, as SQLite does by itself from time to time.
fn checkpoint(node: &Node) {
    let database = rusqlite::Connection::open(node.path("state").join(DATABASE)).unwrap();
    eventually("the WAL is empty", || {
        database.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0)) == Ok(0)
    });
}

fn read_state(node: &Node) -> Files {
    let files = fs::read_dir(node.path("state")).unwrap().flatten().filter(|file| file.file_name() != INDEX);
    files.map(|file| (file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap())).collect()
}

fn file<'a>(files: &'a mut Files, name: &str) -> &'a mut Vec<u8> {
    files.get_mut(name).unwrap()
}

#[test]
fn a_database_that_is_cut_short_emptied_or_gone_is_refused() {
    let mut wreck = Wreck::after("TERM");
    let size = wreck.sound[DATABASE].len();
    for length in [0, 50, PAGE, size / 2, size - PAGE] {
        wreck.try_with(&format!("cut to {length} bytes"), |files| file(files, DATABASE).truncate(length));
    }
    wreck.try_with("deleted", |files| _ = files.remove(DATABASE));
    assert_eq!(wreck.refusals, 6);
    wreck.try_with("bytes appended", |files| file(files, DATABASE).extend([7; 100]));
}

#[test]
fn no_overwritten_page_makes_it_forget() {
    let mut wreck = Wreck::after("TERM");
    let mut random = fastrand::Rng::with_seed(1);
    for (number, start) in (0..wreck.sound[DATABASE].len()).step_by(PAGE).enumerate() {
        wreck.try_with(&format!("page {number} overwritten"), |files| {
            let page = &mut file(files, DATABASE)[start..start + PAGE];
            if number % 2 == 0 { random.fill(page) } else { page.fill(0) }
        });
    }
    assert!(wreck.refusals >= 4);
}

#[test]
fn no_flipped_bit_in_a_record_makes_it_forget() {
    let mut wreck = Wreck::after("TERM");
    // Each leaves a sound tree of valid JSON: another kind of record, issuer, subject or attribute.
    for (text, offset) in
        [("revocation", 9), (r#""issuer":"city""#, 10), (r#""name":"0""#, 8), ("city/1", 5), ("barred", 0)]
    {
        // A page's free space may hold an old copy.
        let places = wreck.find(DATABASE, text);
        wreck.try_with(&format!("a bit flipped in {text}"), |files| {
            places.iter().for_each(|at| file(files, DATABASE)[at + offset] ^= 1);
        });
    }
    assert_eq!(wreck.refusals, 5);
}

#[test]
fn no_damage_to_the_wal_makes_it_forget() {
    let mut wreck = Wreck::after("KILL");
    let size = wreck.sound[WAL].len();
    wreck.try_with("a torn write after the last change", |files| file(files, WAL).extend([7; 1000]));
    assert_eq!(wreck.refusals, 0);
    wreck.try_with("deleted", |files| _ = files.remove(WAL));
    for length in [0, size / 2, size - 1] {
        wreck.try_with(&format!("cut to {length} bytes"), |files| file(files, WAL).truncate(length));
    }
    for at in [0, 20, 100, size / 2, size - 100] {
        wreck.try_with(&format!("a bit flipped at {at}"), |files| file(files, WAL)[at] ^= 1);
    }
    wreck.try_with("its database emptied", |files| file(files, DATABASE).clear());
    assert!(wreck.refusals > 0);
}
