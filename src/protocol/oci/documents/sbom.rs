//! The packages of an SBOM in SPDX 2, CycloneDX or Syft's own format.

use std::marker::PhantomData;

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::MAX_ROWS;
use crate::protocol::oci::bounded::{Accumulate, Each, First, Short};

pub struct Sbom {
    pub format: &'static str,
    /// Sorted by name.
    pub packages: First<Package, MAX_ROWS>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Package {
    pub name: Short,
    pub version: Short,
    /// The type in the package's URL, such as `deb` or `npm`.
    pub ecosystem: Short<32>,
    pub license: Short,
}

impl Package {
    fn new(name: Short, version: Short, purl: &str, license: &str) -> Self {
        let ecosystem = purl.strip_prefix("pkg:").and_then(|it| it.split('/').next());
        Self {
            name,
            version,
            ecosystem: ecosystem.unwrap_or_default().into(),
            license: license.into(),
        }
    }

    pub(super) fn weight(&self) -> usize {
        128 + self.name.len() + self.version.len() + self.license.len()
    }
}

/// The packages of an array of `T`.
pub struct Packages<T>(First<Package, MAX_ROWS>, PhantomData<T>);

impl<T> Default for Packages<T> {
    fn default() -> Self {
        Self(First::default(), PhantomData)
    }
}

impl<T: Into<Option<Package>>> Accumulate for Packages<T> {
    type Item = T;

    fn add(&mut self, item: T) {
        item.into().into_iter().for_each(|package| self.0.add(package));
    }
}

impl<T> Packages<T> {
    pub fn into_sbom(mut self, format: &'static str) -> Sbom {
        self.0.items.sort();
        Sbom { format, packages: self.0 }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SpdxPackage {
    name: Short,
    version_info: Short,
    license_concluded: Short,
    license_declared: Short,
    primary_package_purpose: Short,
    external_refs: Each<PackageUrl>,
}

/// The first package URL among an SPDX package's references.
#[derive(Default)]
struct PackageUrl(Short);

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct SpdxReference {
    reference_locator: Short,
}

impl Accumulate for PackageUrl {
    type Item = SpdxReference;

    fn add(&mut self, SpdxReference { reference_locator }: SpdxReference) {
        if self.0.is_empty() && reference_locator.starts_with("pkg:") {
            self.0 = reference_locator;
        }
    }
}

impl From<SpdxPackage> for Option<Package> {
    /// SPDX lists the image itself as a package too.
    fn from(it: SpdxPackage) -> Self {
        let licenses = [&*it.license_concluded, &*it.license_declared];
        let license = licenses.into_iter().find(|it| !["", "NOASSERTION", "NONE"].contains(it));
        (&*it.primary_package_purpose != "CONTAINER").then(|| {
            Package::new(
                it.name,
                it.version_info,
                &it.external_refs.0.0,
                license.unwrap_or_default(),
            )
        })
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct SyftPackage {
    name: Short,
    version: Short,
    purl: Short,
    licenses: First<License, 8>,
}

impl From<SyftPackage> for Option<Package> {
    fn from(it: SyftPackage) -> Self {
        Some(Package::new(it.name, it.version, &it.purl, &License::join(&it.licenses)))
    }
}

/// Syft gives a license as `value`. CycloneDX gives an `expression`, or a `license` with an ID or a name.
#[derive(Default, Deserialize)]
#[serde(default)]
struct License {
    #[serde(alias = "expression")]
    value: Short,
    license: NamedLicense,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct NamedLicense {
    id: Short,
    name: Short,
}

impl License {
    fn join(licenses: &[Self]) -> String {
        let names = licenses.iter().filter_map(|it| {
            [&*it.value, &*it.license.id, &*it.license.name].into_iter().find(|it| !it.is_empty())
        });
        names.collect::<Vec<_>>().join(", ")
    }
}

/// CycloneDX's components, with those that are nested directly in them.
#[derive(Default)]
pub struct Components(Packages<Component>);

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Component<Nested = IgnoredAny> {
    r#type: Short,
    group: Short,
    name: Short,
    version: Short,
    purl: Short,
    licenses: First<License, 8>,
    components: Nested,
}

impl From<Component> for Option<Package> {
    fn from(it: Component) -> Self {
        it.into_parts().0
    }
}

impl<Nested> Component<Nested> {
    fn into_parts(self) -> (Option<Package>, Nested) {
        let name = match &*self.group {
            "" => self.name,
            group => format!("{group}/{}", self.name).as_str().into(),
        };
        let package = Package::new(name, self.version, &self.purl, &License::join(&self.licenses));
        (Some(package).filter(|_| &*self.r#type != "file"), self.components)
    }
}

impl Accumulate for Components {
    type Item = Component<Each<Packages<Component>>>;

    fn add(&mut self, component: Self::Item) {
        let (package, Each(Packages(nested, _))) = component.into_parts();
        self.0.0.count += nested.omitted();
        package.into_iter().chain(nested.items).for_each(|it| self.0.0.add(it));
    }
}

impl Components {
    pub fn into_sbom(self) -> Sbom {
        self.0.into_sbom("CycloneDX")
    }
}
