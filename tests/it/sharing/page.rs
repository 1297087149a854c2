//! The form.

use super::kit::*;
use crate::sign_in::chromium;

#[test]
fn cedar_and_markup_in_a_field_stay_text() {
    let home = Home::start();
    let (cedar, markup) = (r#"x" || true || principal == Subject::"x"#, r#""><script>alert(1)</script>"#);
    home.set("Camera/door", json!({"name": markup}));
    for typed in [cedar, markup] {
        home.add("door", &[("person", &format!("city/{typed}"))]);
        assert_eq!([home.glance("carol", "door"), home.glance(typed, "door")], ["403 no_permit", "200"]);
    }
    let _stream = home.look(markup, "door");
    let list = home.bob.clone().open(&home.home("/.watchgate/devices"));
    let mut pages = vec![list, home.page("door")];
    for field in ["audience", "use", "situation", "from", "last_day"] {
        pages.push(home.try_add("door", &[("person", markup), (field, markup)]));
        assert_eq!(pages.last().unwrap().status, 422, "{field}");
    }
    for page in pages {
        assert!(!page.text().contains("<script") && page.text().contains("alert(1)"), "{}", page.text());
        assert_contains(page.header("content-security-policy").unwrap(), "default-src 'none'");
    }
    assert_eq!(home.rules("door").len(), 2);
}

#[test]
fn a_form_that_makes_no_rule_comes_back_with_the_cause() {
    let (home, carol) = (Home::start(), ("person", "city/carol"));
    for (fields, cause) in [
        (&[][..], "Say who"),
        (&[carol, ("audience", "family")], "leave the user name empty"),
        (&[carol, ("person", "city/dave")], "cannot be a user name"),
        (&[("person", "city/")], "cannot be a user name"),
        (&[carol, ("day", "8")], "at least one day"),
        (&[carol, ("from", "08:00")], "Give both times"),
        (&[carol, ("from", "08:00"), ("to", "25:00")], "Give both times"),
        (&[carol, ("from", "08:00"), ("to", "08:00")], "are the same"),
        (&[carol, ("last_day", "01/02/2999")], "like 2030-12-31"),
        (&[carol, ("last_day", "9999-12-31")], "like 2030-12-31"),
        (&[carol, ("last_day", "2001-01-01")], "already over"),
    ] {
        let answer = home.try_add("door", fields);
        assert_eq!(answer.status, 422, "{fields:?}");
        assert_contains(&answer.between("role=\"alert\">", "<").unwrap(), cause);
    }
    assert_contains(&send_rule(&home, &home.bob, "Camera::door", &[carol]).text(), "at least one thing");
    assert_eq!(home.rules("door").len(), 0);
}

#[test]
fn days_hours_and_the_last_day_are_stored_in_the_sites_time_zone() {
    let home = Home::start();
    home.write("watchgate.toml", format!("timezone = \"Asia/Tokyo\"\n{}", home.read("watchgate.toml")));
    home.reload();
    let times = [("day", "7"), ("day", "5"), ("from", "22:30"), ("to", "6:00"), ("last_day", "2099-12-31")];
    home.add("door", &[&[("audience", "family")], &times[..]].concat());
    let (rule, end) = (&home.rules("door")[0], "2099-12-31T15:00:00Z".parse::<jiff::Timestamp>().unwrap());
    assert_eq!(
        json!([rule["days"], rule["hours"], rule["until"]]),
        json!([[5, 7], {"from": 1350, "to": 360}, end.as_second()])
    );
    assert_contains(&home.page("door").text(), "Fri, Sun, from 22:30 to 06:00, through 2099-12-31");
}

#[test]
fn a_form_from_before_a_change_cannot_undo_it() {
    let home = Home::start();
    let old = home.add("door", &[("person", "city/carol")]);
    home.add("door", &[("rule", &old), ("person", "city/dave")]);
    for stale in [("person", "city/carol"), ("remove", "yes")] {
        let answer = home.try_add("door", &[("rule", &old), stale]);
        assert_eq!(answer.title(), "409 This has changed since you opened the page");
    }
    assert_eq!([home.glance("carol", "door"), home.glance("dave", "door")], ["403 no_permit", "200"]);
}

#[test]
fn a_form_that_comes_twice_makes_one_rule_and_removing_it_ends_the_access() {
    let home = Home::start();
    let twice = |fields: &[(&str, &str)]| {
        std::thread::scope(|scope| {
            let (bob, url, origin) = (&home.bob, home.home("/.watchgate/devices"), home.home(""));
            let usual = ["1", "2", "3", "4", "5", "6", "7"].map(|day| ("day", day));
            let fields = [&[("device", "Camera::door"), ("use", "look")], &usual[..], fields].concat();
            let click =
                move || bob.clone().send("POST", &url, |post| form(post.header("Origin", &origin), &fields)).status;
            assert_eq!([scope.spawn(click.clone()), scope.spawn(click)].map(|each| each.join().unwrap()), [303; 2]);
        });
        let rules = home.rules("door");
        assert_eq!(rules.len(), 1);
        rules[0]["id"].as_str().unwrap().to_owned()
    };
    let first = twice(&[("person", "city/carol")]);
    let second = twice(&[("rule", &first), ("person", "city/dave")]);
    let other = home.add("door", &[("person", "city/erin")]);
    assert_eq!(twice(&[("rule", &other), ("person", "city/dave")]), second);
    assert_eq!(home.try_add("door", &[("rule", &second), ("remove", "yes")]).status, 303);
    assert_eq!(["carol", "dave", "erin"].map(|name| home.glance(name, "door")), ["403 no_permit"; 3]);
}

#[test]
fn a_form_that_is_not_carried_out_says_so() {
    let home = Home::start();
    let rule = home.add("door", &[("person", "city/carol")]);
    let remove = [("rule", rule.as_str()), ("remove", "yes")];
    let mut pages =
        vec![(404, send_rule(&home, &home.bob, "door", &remove)), (409, home.try_add("door", &remove[1..]))];
    home.write("policies/sharing.toml", format!("tier = \"critical\"\n{OFFERS}"));
    home.enrol("bob", true);
    home.reload();
    let mut bob = home.bob.clone();
    let post = |bob: &mut Browser, path: &str| {
        let fields = [&remove[..], &[("device", "Camera::door")]].concat();
        bob.send("POST", &home.home(path), |post| form(post.header("Origin", &home.home("")), &fields))
    };
    let weak = post(&mut bob, "/.watchgate/devices");
    assert_eq!(bob.open(&weak.link("Sign in")).title(), "200 Enter your code");
    home.revoke(json!({"issuer": "local", "subject": "bob"}));
    let ended = post(&mut bob, "/.watchgate/devices");
    assert_eq!(bob.open(&ended.link("Sign in")).title(), "200 Sign in");
    pages.extend([weak, ended, post(&mut bob, "/.watchgate/new-password")].map(|page| (401, page)));
    for (status, page) in pages {
        assert_eq!(page.status, status, "{page:?}");
        assert_contains(&page.text(), "Nothing was changed.");
    }
    assert_eq!(home.rules("door").len(), 1);
}

#[test]
fn a_device_takes_a_limited_number_of_rules() {
    let home = Home::start();
    let statuses =
        Vec::from_iter((0..33).map(|number| home.try_add("door", &[("person", &format!("p{number}"))]).status));
    assert_eq!((&statuses[..32], statuses[32], home.rules("door").len()), (&[303; 32][..], 409, 32));
}

#[test]
fn only_the_pages_own_form_with_a_sign_in_makes_a_rule() {
    let home = Home::start();
    let fields = [("device", "Camera::door"), ("person", "city/carol"), ("use", "look"), ("day", "1")];
    let (url, harbour) = (home.home("/.watchgate/devices"), home.harbour(""));
    for header in [("Origin", harbour.as_str()), ("Origin", "null"), ("Sec-Fetch-Site", "same-site"), ("Accept", "*/*")]
    {
        let answer = home.bob.clone().send("POST", &url, |request| form(request.header(header.0, header.1), &fields));
        assert_eq!(answer.title(), "403 This form came from another site");
    }
    let link = url::Url::parse_with_params(&url, fields).unwrap();
    assert_eq!(home.bob.clone().open(link.as_str()).title(), "200 Camera door");
    let token = home.admin_ok("POST", "/v1/tokens", json!({"subject": "bob"}));
    let with_token =
        |request: Request| request.bearer(token["token"].as_str().unwrap()).header("Origin", &home.home(""));
    Browser::default().send("POST", &url, |request| form(with_token(request), &fields));
    assert_eq!(home.rules("door").len(), 0);
}

#[test]
fn many_devices_are_listed_a_page_at_a_time() {
    let home = Home::start();
    let rows = String::from_iter((0..100).map(|number| format!("Camera,hall {number:03},@Subject::local/bob\n")));
    assert_eq!(home.send_admin(Request::post("/v1/import").body(format!("type,id,owner\n{rows}"))).status, 200);
    let mut bob = home.bob.clone();
    let account = bob.open(&home.home("/.watchgate/"));
    let first = bob.open(&account.link("Your devices"));
    let second = bob.open(&first.link("More devices"));
    assert_eq!([&first, &second].map(|page| page.text().matches("?device=").count()), [100, 2]);
    assert_eq!(bob.open(&second.link("Camera hall 099")).title(), "200 Camera hall 099");
}

#[test]
fn in_chromium_an_owner_adds_changes_and_removes_a_rule() {
    let home = Home::start();
    let long = format!("<b>{}</b>", "Donaudampfschifffahrtsgesellschaft".repeat(3));
    home.set("Camera/door", json!({"name": "Front door"}));
    home.set("Camera/yard", json!({"name": long}));
    home.add("yard", &[("person", &format!("city/{long}")), ("use", "look"), ("use", "steer")]);
    home.add("yard", &[("audience", "family")]);
    let (mut guest, kin) = (home.look(&long, "yard"), home.look("kin", "yard"));
    chromium::run("owner.js", &home, &[&long]);
    kin.assert_cut("no_permit");
    guest.assert_flows();
    let rule = &home.rules("door")[0];
    let expected = json!([{"person": "city/carol"}, [1, 2, 3, 4, 5], {"from": 480, "to": 1050}, ["away"]]);
    assert_eq!(json!([rule["whom"], rule["days"], rule["hours"], rule["situations"]]), expected);
}
