//! Renders a README that anyone who may push could have written.
//!
//! HTML in the source is shown as text. An image becomes a link, because loading it would tell another
//! site who reads the page. A link must be to a web or an email address.

use pulldown_cmark::{
    Alignment, CodeBlockKind, Event, HeadingLevel, LinkType, Options, Parser, Tag, TagEnd, html,
};

use crate::types::Markdown;

pub fn to_html(markdown: &str) -> String {
    let markdown =
        markdown.get(..markdown.floor_char_boundary(Markdown::MAX_SIZE)).unwrap_or_default();
    let mut links = Links::default();
    let events = Parser::new_ext(markdown, Options::ENABLE_TABLES | Options::ENABLE_STRIKETHROUGH);
    let events = events.filter_map(|event| match event {
        Event::Html(text) | Event::InlineHtml(text) if text.trim_start().starts_with("<!--") => {
            None
        }
        Event::Html(text) | Event::InlineHtml(text) => Some(Event::Text(text)),
        Event::Start(Tag::Link { link_type: LinkType::Email, dest_url, .. }) => {
            links.open(&format!("mailto:{dest_url}"))
        }
        Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
            links.open(&dest_url)
        }
        Event::End(TagEnd::Link | TagEnd::Image) => links.close(),
        Event::Start(tag) => Some(Event::Start(harmless(tag))),
        Event::End(TagEnd::HtmlBlock) => Some(Event::End(TagEnd::Paragraph)),
        Event::End(TagEnd::Heading(level)) => Some(Event::End(TagEnd::Heading(lowered(level)))),
        other => Some(other),
    });
    let mut output = String::new();
    html::push_html(&mut output, events);
    // A block that scrolls must be reachable with the keyboard. The source's own `<` are all escaped.
    output.replace("<pre>", r#"<pre tabindex="0">"#).replace("<table>", r#"<table tabindex="0">"#)
}

pub fn is_safe_link(url: &str) -> bool {
    url::Url::parse(url).is_ok_and(|it| ["http", "https", "mailto"].contains(&it.scheme()))
}

/// For each link or image that has started, whether it became an `<a>`. Only the outermost can.
#[derive(Default)]
struct Links(Vec<bool>);

impl Links {
    fn open(&mut self, url: &str) -> Option<Event<'static>> {
        let url =
            url::Url::parse(url).ok().filter(|it| is_safe_link(it.as_str()) && self.0.is_empty());
        self.0.push(url.is_some());
        let Ok(href) = askama::filters::escape(url?.as_str().to_owned(), askama::filters::Html);
        Some(Event::InlineHtml(format!(r#"<a href="{href}" rel="nofollow ugc">"#).into()))
    }

    fn close(&mut self) -> Option<Event<'static>> {
        self.0.pop()?.then(|| Event::InlineHtml("</a>".into()))
    }
}

/// Drops what would become a `class` or a `style` attribute.
fn harmless(tag: Tag<'_>) -> Tag<'_> {
    match tag {
        Tag::HtmlBlock => Tag::Paragraph,
        Tag::CodeBlock(_) => Tag::CodeBlock(CodeBlockKind::Indented),
        Tag::Table(columns) => Tag::Table(vec![Alignment::None; columns.len()]),
        Tag::Heading { level, .. } => {
            Tag::Heading { level: lowered(level), id: None, classes: Vec::new(), attrs: Vec::new() }
        }
        other => other,
    }
}

/// The page has the first two levels.
fn lowered(level: HeadingLevel) -> HeadingLevel {
    match level {
        HeadingLevel::H1 | HeadingLevel::H2 => HeadingLevel::H3,
        HeadingLevel::H3 => HeadingLevel::H4,
        _ => HeadingLevel::H5,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use regex_lite::Regex;

    use super::*;

    #[test]
    fn ordinary_markdown_is_rendered() {
        assert_eq!(
            to_html(
                "# API\n[![build](https://a.test/b.svg)](https://a.test/?x=1&y) **b** [docs](docs/)"
            ),
            "<h3>API</h3>\n<p><a href=\"https://a.test/?x=1&#38;y\" rel=\"nofollow ugc\">build</a> <strong>b</strong> docs</p>\n"
        );
    }

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn only_known_tags_and_attributes_come_out(parts in prop::collection::vec(prop::sample::select(vec![
            "<script>", "<img src=x onerror=y>", "<!--", "-->", "<a@b.test>", "[x](", "![x](", ")", "javascript:x", "JaVa\tscript:x",
            "data:text/html,x", "https://a.test/\"><b", "mailto:a\"b", " \"t\"", "\n\n", "\n", "```a\"b\n", "|a|b|\n|:-|-:|\n", "# ", "{#id .c}", "<", "2. ", "&lt;",
        ]), 1..10)) {
            let allowed = r#"^<(/?(p|h[345]|em|strong|del|ul|ol|li|code|blockquote|thead|tbody|tr|th|td)|/a|/pre|/table|[bh]r /|ol start="\d+"|(pre|table) tabindex="0"|a href="(https?|mailto):[^"<>]*" rel="nofollow ugc")>"#;
            let (html, allowed) = (to_html(&parts.concat()), Regex::new(allowed).unwrap());
            for (at, _) in html.match_indices('<') {
                prop_assert!(allowed.is_match(html.get(at..).unwrap()), "{}", html);
            }
        }
    }
}
