//! Reads a page's forms, links and text, as a browser would. It relies on the templates' regular markup.

use regex_lite::Regex;

use super::Answer;

#[derive(Clone, Debug)]
pub struct HtmlForm {
    pub action: String,
    controls: Vec<Control>,
}

#[derive(Clone, Debug)]
struct Control {
    name: String,
    /// An input's type, `select` or `textarea`.
    kind: String,
    value: String,
    is_sent: bool,
    options: Vec<String>,
}

pub fn unescape(html: &str) -> String {
    let entities = [
        ("&#34;", "\""),
        ("&quot;", "\""),
        ("&#39;", "'"),
        ("&#60;", "<"),
        ("&lt;", "<"),
        ("&#62;", ">"),
        ("&gt;", ">"),
        ("&#38;", "&"),
        ("&amp;", "&"),
    ];
    entities.iter().fold(html.to_owned(), |text, (entity, plain)| text.replace(entity, plain))
}

fn captures(pattern: &str, text: &str) -> Vec<Vec<String>> {
    let groups = |found: regex_lite::Captures| {
        found.iter().skip(1).map(|it| it.map_or("", |it| it.as_str()).to_owned()).collect()
    };
    Regex::new(pattern).unwrap().captures_iter(text).map(groups).collect()
}

fn attribute(tag: &str, name: &str) -> Option<String> {
    Some(unescape(tag.split_once(&format!(" {name}=\""))?.1.split_once('"')?.0))
}

impl Answer {
    pub fn forms(&self) -> Vec<HtmlForm> {
        let control = |parts: Vec<String>| {
            let (tag, content) =
                ([&*parts[0], &parts[1], &parts[3]].concat(), [&*parts[2], &parts[4]].concat());
            let options = captures(r#"<option value="([^"]*)"( selected)?"#, &content);
            let chosen = options.iter().find(|it| !it[1].is_empty()).or(options.first());
            let (kind, value) = match attribute(&tag, "type") {
                _ if !parts[1].is_empty() => ("select".to_owned(), chosen?[0].clone()),
                _ if !parts[3].is_empty() => (
                    "textarea".to_owned(),
                    unescape(content.strip_prefix('\n').unwrap_or(&content)),
                ),
                kind => {
                    (kind.unwrap_or("text".into()), attribute(&tag, "value").unwrap_or_default())
                }
            };
            let is_sent = kind != "checkbox" || tag.contains(" checked");
            let options = options.into_iter().map(|mut it| it.remove(0)).collect();
            Some(Control { name: attribute(&tag, "name")?, kind, value, is_sent, options })
        };
        let controls = r"(?s)<input( [^>]*)>|<select( [^>]*)>(.*?)</select>|<textarea( [^>]*)>(.*?)</textarea>";
        let form = |parts: Vec<String>| HtmlForm {
            action: unescape(&parts[0]),
            controls: captures(controls, &parts[1]).into_iter().filter_map(control).collect(),
        };
        captures(r#"(?s)<form method="post" action="([^"]*)"(.*?)</form>"#, &self.text())
            .into_iter()
            .map(form)
            .collect()
    }

    #[track_caller]
    pub fn form(&self, action: &str) -> HtmlForm {
        let found = self.forms().into_iter().find(|it| it.action.ends_with(action));
        found.unwrap_or_else(|| panic!("no form for {action} in {}", self.text()))
    }

    /// The target of each link whose markup contains `words`.
    pub fn links(&self, words: &str) -> Vec<String> {
        let links = captures(r"(?s)<a( [^>]*>.*?)</a>", &self.text());
        links
            .iter()
            .filter(|it| it[0].contains(words))
            .filter_map(|it| attribute(&it[0], "href"))
            .collect()
    }

    /// The text of each box that has a Copy button.
    pub fn copyable(&self) -> Vec<String> {
        captures(r#"(?s)<div class="copy"><pre><code>(.*?)</code>"#, &self.text())
            .iter()
            .map(|it| unescape(&it[0]))
            .collect()
    }

    /// The words in `<main>`, with single spaces between them.
    pub fn words(&self) -> String {
        let main =
            self.text().split_once("<main").map(|it| format!("<main{}", it.1)).unwrap_or_default();
        let text =
            Regex::new(r"</?(?:bdi|code|strong|time|a)\b[^>]*>").unwrap().replace_all(&main, "");
        let text = Regex::new("<[^>]*>").unwrap().replace_all(&text, " ");
        unescape(&text).split_whitespace().collect::<Vec<_>>().join(" ")
    }

    #[track_caller]
    pub fn reads(self, phrases: &[&str]) -> Self {
        let words = self.words();
        phrases.iter().for_each(|it| assert!(words.contains(it), "no {it:?} in {words}"));
        self
    }

    #[track_caller]
    pub fn lacks(self, phrases: &[&str]) -> Self {
        let words = self.words();
        phrases.iter().for_each(|it| assert!(!words.contains(it), "{it:?} is in {words}"));
        self
    }
}

impl HtmlForm {
    /// Types in a field, checks a box that has this value, or adds the name and value of a button.
    pub fn with(mut self, name: &str, value: &str) -> Self {
        let is_meant = |it: &&mut Control| {
            it.name == name && it.kind != "hidden" && (it.kind != "checkbox" || it.value == value)
        };
        match self.controls.iter_mut().find(is_meant) {
            Some(control) => {
                assert!(
                    control.kind != "select" || control.options.iter().any(|it| it == value),
                    "{value} is not offered"
                );
                (control.value, control.is_sent) = (value.to_owned(), true);
            }
            None => self.controls.push(Control {
                name: name.into(),
                kind: "hidden".into(),
                value: value.into(),
                is_sent: true,
                options: Vec::new(),
            }),
        }
        self
    }

    /// Clears each field that has a value, types in each empty one, and changes each choice.
    pub fn with_everything_changed(mut self) -> Self {
        for control in &mut self.controls {
            match control.kind.as_str() {
                "hidden" => {}
                "checkbox" => control.is_sent = !control.is_sent,
                "select" => {
                    control.value = control
                        .options
                        .iter()
                        .rfind(|it| **it != control.value)
                        .unwrap_or(&control.value)
                        .clone()
                }
                _ if control.value.is_empty() => {
                    control.value = format!("typed-{} <\"&", control.name)
                }
                _ => control.value.clear(),
            }
        }
        self
    }

    pub fn options(&self, name: &str) -> Vec<String> {
        self.controls.iter().find(|it| it.name == name).unwrap().options.clone()
    }

    pub fn has_choices(&self) -> bool {
        self.controls.iter().any(Control::is_kept)
    }

    /// What the user has typed and chosen, apart from secrets.
    pub fn choices(&self) -> Vec<(&str, &str)> {
        self.controls
            .iter()
            .filter(|it| it.is_sent && it.is_kept())
            .map(|it| (&*it.name, &*it.value))
            .collect()
    }

    pub fn fields(&self) -> Vec<(&str, &str)> {
        self.controls.iter().filter(|it| it.is_sent).map(|it| (&*it.name, &*it.value)).collect()
    }
}

impl Control {
    fn is_kept(&self) -> bool {
        !["hidden", "password"].contains(&&*self.kind) && self.name != "code"
    }
}
