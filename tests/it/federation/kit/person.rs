//! Someone at a gateway's consent page, who uses only the forms that it shows.

use super::*;

pub struct Person<'a> {
    pub browser: Browser,
    world: &'a World,
    origin: String,
}

impl World {
    /// Signed in at `node`, from `HOME`.
    #[track_caller]
    pub fn person(&self, node: &Node, subject: &str) -> Person<'_> {
        let browser = Browser { forwarded_for: Some(HOME), ..Browser::default() };
        let mut person = Person { browser, world: self, origin: node.origin.clone() };
        let choice = person.page();
        assert_eq!(person.sign_in(&choice, subject).title(), "200 What others learn about you");
        person
    }
}

impl Person<'_> {
    /// The consent page.
    #[track_caller]
    pub fn page(&mut self) -> Page {
        self.browser.open(&format!("{}/.watchgate/consent", self.origin))
    }

    /// From the choice of issuers. Everyone has the same e-mail address.
    #[track_caller]
    pub fn sign_in(&mut self, choice: &Page, subject: &str) -> Page {
        let (provider, sub) = self.world.split(subject);
        provider.script().claims = json!({"sub": sub, "email": "alice@city.example", "email_verified": true});
        self.browser.open(&choice.link(&format!("Continue with {}", subject.split('/').next().unwrap())))
    }

    #[track_caller]
    pub fn sign_out(&mut self) {
        let page = self.browser.open(&format!("{}/.watchgate/sign-out", self.origin));
        assert_eq!(self.browser.submit(&page, &[]).title(), "200 You are signed out");
    }

    /// What the page says of the party, and the fields that are ticked.
    #[track_caller]
    pub fn sees(&mut self, party: &str) -> (String, Vec<String>) {
        let form = section(&self.page(), party);
        let state = form.split_once("<span class=\"state").unwrap().1.split(['>', '<']).nth(1).unwrap().to_owned();
        (state, inputs(&form).filter(|tag| tag.ends_with(" checked")).map(|tag| attribute(tag, "value")).collect())
    }

    #[track_caller]
    pub fn grant(&mut self, party: &str, fields: &[&str]) {
        let page = self.page();
        fields.iter().for_each(|field| assert_contains(&section(&page, party), &format!("\"{field}\"")));
        assert_contains(&self.save(&page, party, fields).text(), "Saved.");
    }

    /// With just these ticked.
    #[track_caller]
    pub fn save(&mut self, page: &Page, party: &str, fields: &[&str]) -> Page {
        self.save_all(page, &[(party, fields)], &[])
    }

    /// With just these ticked for these parties, and the others left as the page has them. `button` is sent too.
    #[track_caller]
    pub fn save_all(&mut self, page: &Page, ticks: &[(&str, &[&str])], button: &[(&str, &str)]) -> Page {
        let name = |party| format!("field.{party}");
        let markup = form_with(page, "name=\"party\"");
        let shown = inputs(&markup).filter(|tag| tag.ends_with(" checked"));
        let mut boxes: Vec<_> = shown.map(|tag| (attribute(tag, "name"), attribute(tag, "value"))).collect();
        for (party, fields) in ticks {
            boxes.retain(|(own, _)| *own != name(party));
            boxes.extend(fields.iter().map(|field| (name(party), field.to_string())));
        }
        let chosen = boxes.iter().map(|(name, value)| (name.as_str(), value.as_str())).chain(button.iter().copied());
        self.submit(page, "name=\"party\"", &Vec::from_iter(chosen))
    }

    #[track_caller]
    pub fn withdraw(&mut self, party: &str) {
        let page = self.page();
        assert_contains(&self.save_all(&page, &[], &[("withdraw", party)]).text(), "Saved.");
    }

    /// Gives the choice of issuers.
    #[track_caller]
    pub fn begin_linking(&mut self) -> Page {
        let page = self.page();
        self.submit(&page, "Link another identity", &[])
    }

    /// Gives the page that asks her to confirm.
    #[track_caller]
    pub fn prove(&mut self, other: &str) -> Page {
        let choice = self.begin_linking();
        self.sign_in(&choice, other)
    }

    #[track_caller]
    pub fn confirm(&mut self, question: &Page) -> Page {
        self.submit(question, "Link them", &[])
    }

    /// She is then signed in as `other`.
    #[track_caller]
    pub fn link(&mut self, other: &str) {
        let question = self.prove(other);
        assert_contains(&self.confirm(&question).text(), "Saved.");
    }

    #[track_caller]
    pub fn unlink(&mut self, other: &str) -> Page {
        let page = self.page();
        self.submit(&page, &format!("name=\"identity\" value=\"{other}\""), &[])
    }

    /// Sends the form that holds `part`, with its hidden fields and `chosen`.
    #[track_caller]
    fn submit(&mut self, page: &Page, part: &str, chosen: &[(&str, &str)]) -> Page {
        let markup = form_with(page, part);
        let hidden = inputs(&markup).filter(|tag| tag.contains("type=\"hidden\""));
        let hidden: Vec<_> = hidden.map(|tag| (attribute(tag, "name"), attribute(tag, "value"))).collect();
        let hidden = hidden.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let fields: Vec<_> = hidden.chain(chosen.iter().copied()).collect();
        let address = format!("{}{}", self.origin, attribute(&markup, "action"));
        let answer = self.browser.send("POST", &address, |post| form(post.header("Origin", &self.origin), &fields));
        if answer.status == 303 { self.browser.open(&answer.location()) } else { answer }
    }
}

#[track_caller]
fn section(page: &Page, party: &str) -> String {
    let marker = format!("name=\"party\" value=\"{party}\"");
    form_with(page, &marker).split("<section").find(|section| section.contains(&marker)).unwrap().to_owned()
}

#[track_caller]
fn form_with(page: &Page, part: &str) -> String {
    let text = page.text();
    let mut forms = text.split("<form").skip(1).map(|rest| rest.split("</form>").next().unwrap());
    forms.find(|form| form.contains(part)).unwrap_or_else(|| panic!("no form has {part}: {}", page.title())).to_owned()
}

fn inputs(form: &str) -> impl Iterator<Item = &str> {
    form.split("<input").skip(1).map(|rest| rest.split('>').next().unwrap())
}

fn attribute(tag: &str, name: &str) -> String {
    tag.split_once(&format!(" {name}=\"")).unwrap().1.split('"').next().unwrap().to_owned()
}
