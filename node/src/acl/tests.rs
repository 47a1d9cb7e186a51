use std::sync::LazyLock;

use picket_commands::OwnedArgs;
use picket_keyspace::Layout;
use proptest::prelude::*;

use super::*;

static TABLE: LazyLock<Table> = LazyLock::new(|| Table::build(&[]).unwrap());

fn context() -> Context<'static> {
    Context { table: &TABLE, all_channels: false }
}

fn user(rules: &str) -> User {
    try_user(rules).unwrap()
}

fn try_user(rules: &str) -> Result<User, user::UserError> {
    User::new(b"u", &context())?.with_rules(rules.split(' '), &context())
}

fn check(user: &User, line: &str) -> Result<(), Denial> {
    let args = OwnedArgs::from_iter(line.split(' '));
    let args = args.args(Layout::Single);
    user.check(TABLE.find(args).unwrap(), args)
}

fn parse(text: &str) -> Result<Users, users::LineError> {
    Users::parse(text, User::open_default(&context()), &context())
}

#[test]
fn later_rules_override_earlier_ones() {
    let user = user("~* +@read -GET +config|get -config +config|set +select|0 +@hash -@hash");
    assert_eq!(user.root.describe_commands(), "-@all +@read -get -config +config|set +select|0 -@hash");
    for allowed in ["strlen k", "config set a b", "select 0", "auth p"] {
        assert_eq!(check(&user, allowed), Ok(()), "{allowed}");
    }
    for refused in ["get k", "hget k f", "config get a", "select 1", "eval_ro s 0"] {
        assert_eq!(check(&user, refused), Err(Denial::Command), "{refused}");
    }
}

#[test]
fn a_key_needs_the_rights_that_the_command_uses() {
    let user = user("+@all %R~r* %W~w* %R~both %W~both");
    assert_eq!(user.root.describe_keys(), "%R~r* %W~w* ~both");
    for allowed in ["copy r w", "set w v", "set both v get", "strlen w", "exists r", "eval_ro s 1 r"] {
        assert_eq!(check(&user, allowed), Ok(()), "{allowed}");
    }
    for (refused, index) in [("copy w r", 1), ("set w v get", 1), ("exists r x", 2), ("eval s 1 r", 3)] {
        assert_eq!(check(&user, refused), Err(Denial::Key(index)), "{refused}");
    }
}

#[test]
fn selectors_do_not_add_up() {
    let user = user("+mget ~a (+mget ~a ~b) ( +copy %R~a ) (+copy %W~b)");
    assert_eq!(check(&user, "mget a b"), Ok(()));
    assert_eq!(check(&user, "mget a b c"), Err(Denial::Key(3)));
    assert_eq!(check(&user, "copy a b"), Err(Denial::Key(2)));
}

#[test]
fn a_subscribed_pattern_must_be_one_of_the_users_own() {
    let user = user("+@all &news.*");
    for allowed in ["publish news.a other", "ssubscribe news.a", "psubscribe news.*", "sunsubscribe x"] {
        assert_eq!(check(&user, allowed), Ok(()), "{allowed}");
    }
    assert_eq!(check(&user, "subscribe news.a x"), Err(Denial::Channel(2)));
    assert_eq!(check(&user, "psubscribe news.a*"), Err(Denial::Channel(1)));
}

#[test]
fn only_an_enabled_users_own_passwords_admit() {
    let admits = |rules, password: &str| User::admits(Some(&user(rules)), password.as_bytes());
    assert!(admits("on >a >b", "a") && admits("on >a >b", "b") && admits("on >a nopass", "z"));
    assert!(
        !admits("on >a >b <a", "a")
            && !admits("off >a", "a")
            && !admits("on nopass >a", "z")
            && !admits("on", "")
    );
    assert!(admits("on #ca978112ca1bbdcafac231b39a23dc4da786eff8147c4e72b9807785afee48bb", "a"));
    assert!(!User::admits(None, b"a"));
}

#[test]
fn a_bad_rule_is_explained_without_its_password() {
    for (rules, expected) in [
        ("+nope", "modifier '+nope': Unknown command or category"),
        ("-get|x", "Unknown command or category"),
        ("+config|get|x", "first-arg of a subcommand"),
        ("allkeys ~a", "after the * pattern"),
        ("%~a", "Syntax error"),
        ("~a\nuser", "Syntax error"),
        ("#abc", "exactly 64 characters"),
        ("(+get", "Unmatched parenthesis in acl selector starting at '(+get'."),
        ("<hunter2", "modifier '<...': The password you are trying to remove"),
        ("(+get >hunter2)", "modifier '(+get >...': Syntax error"),
    ] {
        let error = try_user(rules).unwrap_err().to_string();
        assert!(error.contains(expected), "{rules} gave {error}");
    }
}

#[test]
fn a_file_names_the_line_that_is_wrong() {
    let users = parse("# people\n\n  USER a\ton nopass (+get ~k)\n").unwrap();
    let expected = "user a on nopass resetchannels -@all (~k resetchannels -@all +get)\nuser default on nopass ~* &* +@all\n";
    assert_eq!(users.to_string(), expected);
    for (text, line, cause) in [
        ("user a\nuser a", 2, "Duplicate user 'a' found"),
        ("\n\na on", 3, "should start with user keyword followed by the username"),
        ("user\u{A0}a on", 1, "the line has the invisible character U+00A0"),
        ("user a on hunter2", 1, "rule 2: Syntax error"),
    ] {
        assert_eq!(parse(text).unwrap_err(), users::LineError { line, cause: cause.to_owned() });
    }
}

proptest! {
    /// Saving, rewriting and sharing users all rest on this.
    #[test]
    fn a_users_rules_build_the_same_user(words in prop::collection::vec(
        "on|nopass|reset|>p|[+-](@all|@read|@admin|get|config|config\\|get|select|select\\|[01])|(~|%R~|%W~|&)[*a)]{0,2}|\\(|\\)|resetkeys",
        0..10,
    )) {
        let mut user = user("off");
        for rules in words.chunks(1).chain(words.chunks(4)) {
            user = user.clone().with_rules(rules, &context()).unwrap_or(user);
        }
        let other_default = Context { all_channels: true, ..context() };
        let users = Users::parse(&user.to_string(), User::open_default(&context()), &other_default).unwrap();
        let (read, mut rows) = (users.get(b"u").unwrap(), TABLE.rows().iter());
        prop_assert_eq!(read.rules(), user.rules());
        let args = OwnedArgs::from_iter(["name", "0", "a", "a", "a", "a", "a", "a", "a", "a"]);
        let args = args.args(Layout::Single);
        prop_assert!(rows.all(|row| read.check(row, args) == user.check(row, args)));
    }
}
