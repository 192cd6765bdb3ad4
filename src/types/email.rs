//! Validates and normalizes email addresses.

use std::fmt;
use std::str::FromStr;

use super::{Invalid, Username, string_type, text_type};

const MAX_LENGTH: usize = 254;

string_type! {
    /// A lower-case email address with no characters that would need quoting in a mail header.
    EmailAddress as "Email"
}

impl FromStr for EmailAddress {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let plain = |local: &str| {
            local.bytes().all(|b| b.is_ascii_alphanumeric() || b".#$&'*+/=?^_`{|}~-".contains(&b))
        };
        let parse = || {
            let (local, domain) = text.trim().split_once('@').filter(|(local, _)| plain(local))?;
            // Host parsing also converts an internationalized domain to the Punycode used in mail.
            let url::Host::Domain(domain) = url::Host::parse(domain).ok()? else { return None };
            let address = lettre::Address::new(local.to_ascii_lowercase(), &domain).ok()?;
            let is_host = domain.bytes().all(|b| b.is_ascii_alphanumeric() || b".-".contains(&b));
            Some(address.to_string()).filter(|address| is_host && address.len() <= MAX_LENGTH)
        };
        let address = parse().map(|address| Self(address.into()));
        address.ok_or_else(|| Invalid::new("must be an email address, such as name@example.com"))
    }
}

impl EmailAddress {
    /// Hides most of the address but leaves enough for its owner to recognize: `a…@example.com`.
    pub fn masked(&self) -> String {
        let (local, domain) = self.split_once('@').unwrap_or_default();
        format!("{}…@{domain}", local.get(..1).unwrap_or_default())
    }
}

/// What someone types to say which account is theirs.
#[derive(Clone, Debug)]
pub enum LoginName {
    Username(Username),
    Email(EmailAddress),
}

impl FromStr for LoginName {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text.contains('@') {
            text.parse().map(Self::Email)
        } else {
            text.parse().map(Self::Username)
        }
    }
}

impl fmt::Display for LoginName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Username(name) => name.fmt(f),
            Self::Email(address) => address.fmt(f),
        }
    }
}

text_type!(LoginName);

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_address_is_taken_as_people_type_it() {
        let tidy = |text: &str| text.parse::<EmailAddress>().map(|email| email.to_string()).ok();
        assert_eq!(tidy(" O'Neil+x@Example.COM ").unwrap(), "o'neil+x@example.com");
        assert_eq!(tidy("a@bücher.example").unwrap(), "a@xn--bcher-kva.example");
        for bad in ["", "a", "a@", "@b.c", "a@b@c", "a b@c.d", "\"a\"@c.d", "a@[::1]", "A <a@b.c>"]
        {
            assert_eq!(tidy(bad), None, "{bad:?}");
        }
    }

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn what_parses_is_one_recipient_and_stays_itself(text in "[aB.,<\"\r\n ]{0,4}@[aB.,>%\r\n ]{0,5}") {
            if let Ok(email) = text.parse::<EmailAddress>() {
                prop_assert!(!email.contains([',', '<', '>', '"', '\r', '\n', ' ']));
                prop_assert_eq!(email.parse(), Ok(email.clone()));
            }
        }
    }
}
