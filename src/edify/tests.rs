//! The language on its own, with a host that has no device.

use super::*;
use crate::text;

/// Each function gives its name and arguments, and `here` tells whether its value is used.
struct Echo(Vec<bool>);

impl<'s> Host<'s> for Echo {
    type Blob = ();
    type Abort = ();

    fn call(&mut self, call: &'s Call, place: Place<'s>) -> Result<Value<()>, ()> {
        if *call.name == *b"here" {
            self.0.push(place.discarded);
        }
        let arguments = call.arguments.iter().map(|argument| evaluate_text(self, argument, place));
        Ok(Value::Text(arguments.collect::<Result<Vec<_>, ()>>()?.join(&b'|')))
    }

    fn blob_as_text(&mut self, (): (), _: Span) -> Result<Vec<u8>, ()> {
        Err(())
    }

    fn compared(&mut self, _: Span, _: &[u8]) {}
}

fn run(script: &str) -> (String, Vec<bool>) {
    let parsed = parse(script.as_bytes());
    assert_eq!(parsed.errors, []);
    with_stack_for(parsed.nesting, || {
        let mut host = Echo(Vec::new());
        let Ok(Value::Text(value)) =
            evaluate(&mut host, parsed.tree.as_ref().unwrap(), Place::WHOLE_SCRIPT)
        else {
            panic!("no text from {script}");
        };
        (text::show(&value).into_owned(), host.0)
    })
}

/// Each error as its line and message, and the line where it began.
fn errors(script: &[u8]) -> Vec<(usize, String, Option<usize>)> {
    let lines = Lines::new(script);
    let place = |error: SyntaxError| {
        (lines.number(error.span), error.message, error.origin.map(|(span, _)| lines.number(span)))
    };
    parse(script).errors.into_iter().map(place).collect()
}

#[test]
fn operators_group_as_in_the_original() {
    for (script, value) in [
        ("a;;b;;", "b"),
        ("a; b; + c", "bc"),
        ("a || b; && c", "c"),
        ("a; == b + c; + d", "d"),
        ("!\"\" + b", "tb"),
        ("a == b == \"\"", "t"),
        ("x || \"\" && \"\"", "x"),
        ("f(, a;, b; c)", "a|c"),
        ("if a then b endif + c", "bc"),
        ("a; != b", "t"),
        ("\"a\\q\\x41\\x00b\"", "a\\qA"),
        ("a; # note\rb", "b"),
    ] {
        assert_eq!(run(script).0, value, "{script}");
    }
}

#[test]
fn a_result_is_discarded_only_if_nothing_tests_it() {
    assert_eq!(run("here(); a && here(); if a then here() endif; here()").1, [true; 4]);
    assert_eq!(
        run("here() || a; a && here() && b; f(a; here()); !here(); a; here(); + b").1,
        [false; 5]
    );
}

#[test]
fn chains_have_no_limit_and_nesting_has_one() {
    assert_eq!(run(&format!("{}a", "!".repeat(100_000))).0, "t");
    assert_eq!(run(&format!("a{}", "; + a".repeat(100_000))).0.len(), 100_001);
    let nest = |levels| {
        format!("{}z{}", "a; \"\" || a && a != a + !f(".repeat(levels), ")".repeat(levels))
    };
    assert_eq!(run(&nest(1024)).0, "t");
    assert_eq!(
        errors(nest(1025).as_bytes())[0].1,
        "nesting is deeper than the limit of 1024 levels"
    );
}

#[test]
fn errors_point_to_where_the_fault_began() {
    assert_eq!(errors(b"f(a)\ng(b);"), [(2, "expected `;` before `g`".into(), Some(1))]);
    assert_eq!(
        errors(b"f(\"a);\ng(\"b\");"),
        [(2, "expected `,` or `)`, found `b`".into(), Some(1))]
    );
    assert_eq!(
        errors(b"if a then\nb;\n"),
        [(2, "expected `endif`, found the end of the script".into(), Some(1))]
    );
    assert_eq!(errors(b"a; \"bc"), [(1, "this string is never closed".into(), None)]);
    assert_eq!(errors(b"# only\n"), [(1, "the script has nothing to run".into(), None)]);
    assert!(errors(b"\xff\xfea\0")[0].1.contains("UTF-16"));
}

#[test]
fn parsing_goes_on_after_an_error() {
    let found = errors("if a then\nf(\u{201c}x\");\nendif;\ng(-1);\n".as_bytes());
    assert_eq!(
        found,
        [
            (2, "curly quote \u{201c} (U+201C)".into(), None),
            (4, "unexpected character `-`".into(), None)
        ]
    );
}

#[test]
fn a_tree_that_outgrows_its_memory_is_refused() {
    for unit in ["a;", "f();", "!a;", "a+a;", "if a then a endif;"] {
        let script = unit.repeat(20_000);
        assert_eq!(parse_within(script.as_bytes(), 16 << 20).errors, []);
        let errors = parse_within(script.as_bytes(), 1 << 20).errors;
        assert!(matches!(&errors[..], [error] if error.message.contains("all 1 MiB")), "{unit}");
    }
    // The search for further errors has the same bound.
    let parsed = parse_within(format!("\\\";\n{}", "a;".repeat(100_000)).as_bytes(), 1 << 20);
    assert_eq!(parsed.errors.len(), 1);
    assert!(parsed.tree.unwrap().children().count() < 20_000);
}

#[test]
fn quotes_that_never_close_are_searched_once() {
    // Searching from each of them in turn would take hours.
    let script = format!("{};\na b", "\\\"".repeat(500_000));
    assert_eq!(errors(script.as_bytes())[1], (2, "expected `;` before `b`".into(), None));
}

#[test]
fn every_offset_has_its_line_and_column() {
    let lengths = (0..40).map(|index| index * index % 300);
    let script: String = lengths.map(|len| "x".repeat(len) + "\n").collect();
    let (lines, mut place) = (Lines::new(script.as_bytes()), (1, 1));
    for (start, byte) in (0..).zip(script.bytes().chain([0])) {
        let span = Span { start, end: start };
        assert_eq!((lines.number(span), lines.column(span)), place);
        place = if byte == b'\n' { (place.0 + 1, 1) } else { (place.0, place.1 + 1) };
    }
}

#[test]
fn calls_come_in_source_order() {
    let tree = parse(b"a(b(), x + !c(d())); if e() then y else f() endif").tree.unwrap();
    assert_eq!(tree.calls().map(|call| call.name[0]).collect::<Vec<_>>(), b"abcdef");
}
