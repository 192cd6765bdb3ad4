//! Enough of a browser for forms: it keeps cookies, follows redirects and finds CSRF tokens.

use std::collections::BTreeMap;
use std::sync::Mutex;

use super::{Answer, Call, HtmlForm, PASSWORD, SECOND, Site, TestApp, User, totp};

pub struct Browser {
    site: Site,
    /// `/account` or `/admin`.
    pub root: &'static str,
    pub cookies: Mutex<BTreeMap<String, String>>,
}

impl TestApp {
    pub fn visitor(&self, root: &'static str) -> Browser {
        Browser { site: self.site.clone(), root, cookies: Mutex::default() }
    }

    /// Signed in with the password, and no more.
    pub async fn half_in(&self, root: &'static str, name: &str) -> Browser {
        let browser = self.visitor(root);
        browser
            .send("/sign-in", "/sign-in", &[("username", name), ("password", PASSWORD)])
            .await
            .is(303);
        browser
    }

    /// If the account has an authenticator app, this takes half a minute.
    pub async fn browser(&self, root: &'static str, user: &User) -> Browser {
        let browser = self.half_in(root, &user.name).await;
        if !user.seed.is_empty() {
            self.wait(30 * SECOND).await;
            let code = totp(&user.seed, self.now());
            browser.send("/second-factor", "/second-factor/totp", &[("code", &code)]).await.is(303);
        }
        browser
    }

    pub async fn dashboard(&self) -> Browser {
        self.browser("/admin", &self.admin).await
    }
}

impl Browser {
    /// To any path, with the cookies and nothing else.
    pub fn call(&self, method: &str, path: &str) -> Call {
        let cookies = self.cookies.lock().unwrap();
        let pairs: Vec<_> = cookies.iter().map(|(name, value)| format!("{name}={value}")).collect();
        self.site.anonymous().call(method, path).header("cookie", &pairs.join("; "))
    }

    pub async fn keep(&self, call: Call) -> Answer {
        let answer = call.await;
        for line in answer.headers.get_all("set-cookie") {
            let pair = line.to_str().unwrap().split(';').next().unwrap();
            let (name, value) = pair.split_once('=').unwrap();
            let mut cookies = self.cookies.lock().unwrap();
            cookies.insert(name.to_owned(), value.to_owned());
            cookies.retain(|_, value| !value.is_empty());
        }
        answer
    }

    async fn follow(&self, mut answer: Answer) -> Answer {
        while answer.status == 303 {
            answer = self.keep(self.call("GET", answer.header("location"))).await;
        }
        answer
    }

    /// A page under the root, or wherever it leads.
    pub async fn open(&self, page: &str) -> Answer {
        self.visit(&format!("{}{page}", self.root)).await
    }

    /// Any path, or wherever it leads.
    pub async fn visit(&self, path: &str) -> Answer {
        self.follow(self.keep(self.call("GET", path)).await).await
    }

    /// Submits a form that a page had, and gives the page that it ends on.
    pub async fn press(&self, form: &HtmlForm) -> Answer {
        self.follow(self.post(&form.action, &form.fields()).await).await
    }

    pub async fn csrf_token(&self) -> String {
        let page = self.open("/sign-in").await.text();
        page.split(r#"name="csrf_token" value=""#)
            .nth(1)
            .unwrap()
            .split('"')
            .next()
            .unwrap()
            .to_owned()
    }

    /// Exactly these fields, to any path.
    pub async fn post(&self, path: &str, fields: &[(&str, &str)]) -> Answer {
        self.keep(self.call("POST", path).body(serde_urlencoded::to_string(fields).unwrap())).await
    }

    /// Sends a form of `page` as that page would.
    pub async fn send(&self, page: &str, action: &str, fields: &[(&str, &str)]) -> Answer {
        let (token, back) = (self.csrf_token().await, format!("{}{page}", self.root));
        let fields = [fields, &[("csrf_token", &token), ("back", &back)]].concat();
        self.post(&format!("{}{action}", self.root), &fields).await
    }

    /// The same, and gives the page that it ends on.
    pub async fn submit(&self, page: &str, action: &str, fields: &[(&str, &str)]) -> Answer {
        self.follow(self.send(page, action, fields).await).await
    }
}
