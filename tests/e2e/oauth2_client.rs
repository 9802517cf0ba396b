//! The `oauth2` crate as a client: `oauth2-client URL CLIENT SECRET USER PASSWORD`.
//! It prints the lifetime and the scopes of a client's token, a user's and a refreshed one.

use std::error::Error;

use oauth2::{
    ClientId, ClientSecret, HttpRequest, HttpResponse, ResourceOwnerPassword,
    ResourceOwnerUsername, Scope, TokenResponse, TokenUrl, basic::BasicClient,
};

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: [String; 5] =
        Vec::from_iter(std::env::args().skip(1)).try_into().map_err(|_| "five arguments")?;
    let [url, id, secret, user, password] = arguments;
    let client = BasicClient::new(ClientId::new(id))
        .set_client_secret(ClientSecret::new(secret))
        .set_token_uri(TokenUrl::new(url)?);
    let (user, password) = (ResourceOwnerUsername::new(user), ResourceOwnerPassword::new(password));
    let scope = |name: &str| Scope::new(name.into());

    let own = client.exchange_client_credentials().add_scope(scope("write")).request(&send)?;
    let login =
        client.exchange_password(&user, &password).add_scope(scope("read")).request(&send)?;
    let refreshed = client
        .exchange_refresh_token(login.refresh_token().ok_or("no refresh token")?)
        .request(&send)?;
    for token in [own, login, refreshed] {
        println!("{:?} {:?}", token.expires_in(), token.scopes());
    }
    let refused = client.exchange_client_credentials().add_scope(scope("admin")).request(&send);
    if let Err(oauth2::RequestTokenError::ServerResponse(response)) = refused {
        println!("{}", response.error());
    }
    Ok(())
}

fn send(request: HttpRequest) -> Result<HttpResponse, ureq::Error> {
    let agent =
        ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().new_agent();
    let (head, mut body) = agent.run(request)?.into_parts();
    Ok(HttpResponse::from_parts(head, body.read_to_vec()?))
}
