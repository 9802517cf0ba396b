//! The settings of bound tokens.

use super::{Resolver, principals::RealmLayers};
use crate::{
    binding::{Bindings, PublicUrl},
    config::{
        file::{self, ModeName},
        read::At,
        values::OneOrMany,
    },
};

impl Resolver<'_> {
    pub fn public_urls(
        &mut self,
        written: &file::Endpoint,
        realm: &RealmLayers,
        at: &At,
    ) -> Vec<PublicUrl> {
        let request = at.key("request");
        let at = request.key("public_url");
        let urls = written.request.as_ref().and_then(|it| it.public_url.as_ref());
        let takes_proofs = match written.mode {
            Some(ModeName::Issue) => self.bindings_at(written, realm).dpop,
            Some(ModeName::Guard) => {
                let own = self.bindings();
                own.dpop || written.require_binding == Some(true) && !own.certificate
            }
            _ => false,
        };
        let names_its_hosts = written
            .hosts
            .as_ref()
            .is_some_and(|hosts| hosts.as_slice().iter().all(|it| !it.contains('*')));
        if takes_proofs && urls.is_none() && !names_its_hosts {
            self.report.warn(at, "this is unset and hosts does not name each host, so a DPoP proof that was made for another server passes with that server's Host; set either");
        }
        let read = |url: &String| {
            PublicUrl::new(url).or_else(|| {
                self.report.error(
                    at,
                    "this is not the start of a URL; write it like https://api.example.com",
                );
                None
            })
        };
        urls.into_iter().flat_map(OneOrMany::as_slice).filter_map(read).collect()
    }

    /// The kinds of bound token that an `issue` endpoint makes for any of its clients.
    pub fn bindings_at(&self, written: &file::Endpoint, realm: &RealmLayers) -> Bindings {
        let shared = [realm.policy.token, written.token.as_deref(), self.file.token.as_deref()];
        let of_clients = realm.clients.iter().filter_map(|layer| layer.token?.binding);
        Bindings::of(of_clients.chain(shared.into_iter().find_map(|it| it?.binding)))
    }

    /// The kinds of bound token that the configuration names anywhere.
    pub fn bindings(&self) -> Bindings {
        let clients = self.file.clients.iter().flatten().map(|it| &it.token);
        let policies = self.file.policies.iter().flatten().map(|(_, it)| &it.token);
        let tokens = clients
            .chain(policies)
            .chain(self.endpoints().map(|it| &it.token))
            .chain([&self.file.token]);
        Bindings::of(tokens.filter_map(|it| it.as_ref()?.binding))
    }
}
