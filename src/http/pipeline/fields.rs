//! The fields of a URL-encoded form or query string. Blank fields are dropped, because a browser
//! sends every field of a form, including those that the user left empty.

#[derive(Default)]
pub struct Fields(Vec<(String, String)>);

impl Fields {
    pub fn parse(encoded: &[u8]) -> Self {
        let pairs = form_urlencoded::parse(encoded).into_owned();
        Self(pairs.filter(|(_, value)| !value.trim().is_empty()).collect())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(found, _)| found == name).map(|(_, value)| value.as_str())
    }

    pub fn has(&self, name: &str, value: &str) -> bool {
        self.0.iter().any(|pair| pair.0 == name && pair.1 == value)
    }

    pub fn encode_without(&self, name: &str) -> String {
        let others = self.0.iter().filter(|(found, _)| found != name);
        form_urlencoded::Serializer::new(String::new()).extend_pairs(others).finish()
    }

    pub fn iter(&self) -> impl Iterator<Item = &(String, String)> {
        self.0.iter()
    }
}
