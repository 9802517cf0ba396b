use tokenwright::scope::{
    OnMismatch::{IgnoreRequest, Lenient, Strict},
    Policy, Scope,
    WhenNotRequested::{All, None as Nothing},
};

#[test]
fn the_first_row_that_fits_decides() {
    const REFUSED: Result<Option<&str>, &str> = Err("invalid_scope");
    #[rustfmt::skip]
    let table = [
        ("",       "b a", Strict,        Nothing, true,  Ok(None)),
        ("  ",     "b a", IgnoreRequest, Nothing, false, Ok(None)),
        ("",       "b a", Strict,        All,     false, Ok(Some("b a"))),
        ("",       "",    Strict,        All,     true,  Ok(Some(""))),
        ("x",      "b a", IgnoreRequest, Nothing, false, Ok(Some("b a"))),
        ("x",      "",    IgnoreRequest, Nothing, true,  Ok(Some(""))),
        ("x",      "",    Lenient,       Nothing, true,  REFUSED),
        ("x",      "",    Strict,        Nothing, false, Ok(Some(""))),
        ("a  b a", "b a", Strict,        Nothing, false, Ok(Some("a b"))),
        ("a x",    "b a", Strict,        All,     false, REFUSED),
        ("A",      "b a", Strict,        Nothing, false, REFUSED),
        ("a\tb",   "b a", Strict,        Nothing, false, REFUSED),
        ("a x b",  "b a", Lenient,       Nothing, false, Ok(Some("a b"))),
        ("ab",     "b a", Lenient,       All,     true,  Ok(Some(""))),
    ];
    for (requested, roles, on_mismatch, when_not_requested, reject_without_roles, expected) in table
    {
        let policy = Policy { on_mismatch, when_not_requested, reject_without_roles };
        let scope = Scope::requested(Some(requested)).unwrap();
        let granted = policy.decide(scope.as_ref(), &roles.split(' ').collect()).granted;
        let got = granted
            .as_ref()
            .map(|it| it.as_ref().map(Scope::as_str))
            .map_err(|it| it.code.as_str());
        assert_eq!(got, expected, "{requested:?} of {roles:?} under {policy:?}");
    }
}
