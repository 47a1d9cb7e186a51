//! `COMMAND` and the `HELP` subcommands: the table, as clients and people read it.

use picket_commands::Flag::*;
use picket_commands::command::{Begin, Find};
use picket_commands::{
    Args, Category, Error, Flag, KeyFlag, KeyFlags, KeyPositions, Keys, OwnedArgs, Reply, excerpt,
};
use picket_proto::glob;

use crate::client::ClientId;
use crate::server::Server;
use crate::table::{Handler, Row, ServerCommand};

const fn row(name: &'static str, arity: i32, run: Handler, summary: &'static str) -> ServerCommand {
    ServerCommand::new(name, arity, run)
        .flags(&[Loading, Stale])
        .categories(&[Category::Connection])
        .summary(summary)
}

const UNORDERED: &[&str] = &["nondeterministic_output_order"];

pub const COMMANDS: &[ServerCommand] = &[
    row("command", -1, info, "Describes every command.").tips(UNORDERED),
    row("command|count", 2, count, "Counts the commands."),
    row("command|docs", -2, docs, "Gives commands' summaries and groups.").tips(UNORDERED),
    row("command|getkeys", -3, get_keys, "Picks the keys out of a command."),
    row(
        "command|getkeysandflags",
        -3,
        get_keys_and_flags,
        "Picks the keys out of a command, with what it does to each.",
    ),
    row("command|help", 2, help, "Lists the subcommands."),
    row("command|info", -2, info, "Describes some or all commands.").tips(UNORDERED),
    row("command|list", -2, list, "Lists the names of commands.").tips(UNORDERED),
];

/// The handler for any container's `HELP` row.
pub fn help(server: &mut Server, id: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let name =
        server.clients[id].last_command.and_then(|row| row.name().split('|').next()).unwrap_or_default();
    let mut text =
        format!("{} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:\n", name.to_uppercase());
    for row in server.table.named(name.as_bytes()).into_iter().flat_map(|container| &container.subcommands) {
        text += &format!("{}\n    {}\n", row.name()[name.len() + 1..].to_uppercase(), row.spec.summary);
    }
    reply.help(&text);
    Ok(())
}

/// For a subcommand whose arguments its arity cannot describe.
pub fn bad_subcommand(args: Args<'_>) -> Error {
    let (container, subcommand) = (excerpt(&args[0]).to_uppercase(), excerpt(&args[1]));
    format!("ERR unknown subcommand or wrong number of arguments for '{subcommand}'. Try {container} HELP.")
        .into()
}

fn count(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(server.table.commands().len());
    Ok(())
}

/// The rows that the arguments name, or all if they name none.
fn chosen(server: &Server, args: Args<'_>) -> Vec<Option<&'static Row>> {
    if args.len() > 2 {
        args.rest(2).map(|name| server.table.named(name)).collect()
    } else {
        server.table.commands().into_iter().map(Some).collect()
    }
}

pub fn info(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let rows = chosen(server, args);
    reply.array(rows.len());
    for row in rows {
        match row {
            Some(row) => write_info(row, reply),
            None => reply.null(),
        }
    }
    Ok(())
}

fn write_words(words: impl Iterator<Item: AsRef<[u8]>> + Clone, reply: &mut Reply<'_>) {
    reply.set(words.clone().count());
    words.for_each(|word| reply.simple(word));
}

fn write_key_flags(flags: KeyFlags, reply: &mut Reply<'_>) {
    write_words(flags.iter().map(KeyFlag::name), reply);
}

fn write_info(row: &Row, reply: &mut Reply<'_>) {
    let ((first, last, step), movable) = row.spec.legacy_key_range();
    reply.array(10);
    reply.bulk(row.name());
    reply.integer(row.spec.arity);
    let flags = row.spec.flags.iter().filter(|flag| flag.is_public()).map(Flag::name);
    write_words(flags.chain(movable.then_some("movablekeys")), reply);
    [first as i64, last.into(), step as i64].into_iter().for_each(|number| reply.integer(number));
    write_words(row.categories.iter().map(|category| format!("@{}", category.name())), reply);
    reply.set(row.spec.tips.len());
    row.spec.tips.iter().for_each(|tip| reply.bulk(tip));
    reply.set(row.spec.keys.len());
    row.spec.keys.iter().for_each(|keys| write_key_spec(keys, reply));
    if row.subcommands.is_empty() {
        reply.set(0)
    } else {
        reply.array(row.subcommands.len())
    }
    row.subcommands.iter().for_each(|subcommand| write_info(subcommand, reply));
}

fn write_key_spec(keys: &Keys, reply: &mut Reply<'_>) {
    let write_part = |reply: &mut Reply<'_>, kind: &str, word: Option<&str>, numbers: &[(&str, i64)]| {
        reply.map(2);
        reply.field("type").bulk(kind);
        reply.field("spec").map(usize::from(word.is_some()) + numbers.len());
        word.into_iter().for_each(|word| reply.field("keyword").bulk(word));
        numbers.iter().for_each(|(name, number)| reply.field(name).integer(*number));
    };
    reply.map(3);
    write_key_flags(keys.flags, reply.field("flags"));
    reply.bulk("begin_search");
    match keys.begin {
        Begin::Index(index) => write_part(reply, "index", None, &[("index", index as i64)]),
        Begin::Keyword(word, start) => {
            write_part(reply, "keyword", Some(word), &[("startfrom", start.into())])
        }
        Begin::Unknown => write_part(reply, "unknown", None, &[]),
    }
    reply.bulk("find_keys");
    match keys.find {
        Find::Range { last, step, limit } => {
            write_part(
                reply,
                "range",
                None,
                &[("lastkey", last.into()), ("keystep", step as i64), ("limit", limit as i64)],
            );
        }
        Find::Counted { step } => {
            write_part(reply, "keynum", None, &[("keynumidx", 0), ("firstkey", 1), ("keystep", step as i64)])
        }
        Find::Unknown => write_part(reply, "unknown", None, &[]),
    }
}

fn docs(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    write_docs(&chosen(server, args).into_iter().flatten().collect::<Vec<_>>(), reply);
    Ok(())
}

fn write_docs(rows: &[&Row], reply: &mut Reply<'_>) {
    reply.map(rows.len());
    for row in rows {
        reply.field(row.name()).map(2 + usize::from(!row.subcommands.is_empty()));
        reply
            .field("summary")
            .bulk(Some(row.spec.summary).filter(|text| !text.is_empty()).unwrap_or("Has subcommands."));
        reply.field("group").bulk(row.group.name());
        if !row.subcommands.is_empty() {
            write_docs(&row.subcommands, reply.field("subcommands"));
        }
    }
}

fn list(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let is_filter = |kind: &str| args.len() == 5 && args.is(2, "filterby") && args.is(3, kind);
    let passes: &dyn Fn(&Row) -> bool = if args.len() == 2 {
        &|_| true
    } else if is_filter("module") {
        &|_| false
    } else if is_filter("aclcat") {
        &|row| Category::named(&args[4]).is_some_and(|category| row.categories.has(category))
    } else if is_filter("pattern") {
        &|row| glob::matches_ignoring_case(&args[4], row.name().as_bytes())
    } else {
        return Err(Error::SYNTAX);
    };
    let rows = server
        .table
        .commands()
        .into_iter()
        .flat_map(|row| std::iter::once(row).chain(row.subcommands.iter().copied()));
    reply.bulks(rows.filter(|row| passes(row)).map(Row::name).collect::<Vec<_>>());
    Ok(())
}

/// The positions are those in the command that starts at argument 2.
fn find_keys(server: &Server, args: Args<'_>) -> Result<KeyPositions, Error> {
    let command = OwnedArgs::from_iter(args.rest(2));
    let command = command.args(args.layout());
    let row = server.table.find(command).ok_or(Error::new("ERR Invalid command specified"))?;
    if row.spec.keys.iter().all(|keys| keys.flags.has(KeyFlag::NotKey)) {
        return Err(Error::new("ERR The command has no key arguments"));
    }
    if !row.spec.accepts(command.len()) {
        return Err(Error::new("ERR Invalid number of arguments specified for command"));
    }
    let positions = row.spec.key_positions(command);
    if positions.is_empty() && !row.has(NoMandatoryKeys) {
        return Err(Error::new("ERR Invalid arguments specified for command"));
    }
    Ok(positions)
}

fn get_keys(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.bulks(find_keys(server, args)?.iter().map(|(index, _)| &args[index + 2]));
    Ok(())
}

fn get_keys_and_flags(
    server: &mut Server,
    _: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    let positions = find_keys(server, args)?;
    reply.array(positions.len());
    for (index, flags) in positions {
        reply.array(2);
        reply.bulk(&args[index + 2]);
        write_key_flags(flags, reply);
    }
    Ok(())
}
