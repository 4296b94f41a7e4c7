//! `payhook providers`, and `verify` and `listen` with the files that need more than a secret.

use super::*;

fn examples() -> String {
    repository_path("examples/providers").display().to_string()
}

#[tokio::test]
async fn every_example_has_a_vector_that_holds_and_no_warning() {
    let printed = Site::sqlite().payhook("providers check").args([examples()]).run().await.succeeded();
    assert_eq!(printed.lines().filter(|line| line.starts_with("ok") && line.ends_with("1 vector holds")).count(), 37);
    assert_eq!(printed.lines().count(), 37, "{printed}");
}

#[tokio::test]
async fn a_wrong_vector_fails_the_check_and_says_what_differs() {
    let site = Site::sqlite();
    let source = include_str!("../../examples/providers/adyen.toml").replace("join = \":\"", "join = \";\"");
    let run = site.payhook("providers check").args([site.write("adyen.toml", source)]).run().await;
    assert!(run.stdout.contains("vector 1: `signature` is"), "{}", run.stdout);
    run.failed_with("1 of 1 failed");
}

#[tokio::test]
async fn a_signature_that_covers_nothing_is_warned_of_everywhere() {
    let mut site = Site::sqlite();
    let file = site.write("own/acme.toml", "extends = 'standard'\n[signature]\ntext = '${now_unix}:{body}'");
    let checked = site.payhook("providers check").args([file]).run().await.succeeded();
    let server = site.set("providers-dir", "own").serve().await;
    let doctor = site.payhook("doctor").run().await.stdout;
    for said in [checked, doctor, server.stderr()] {
        assert!(said.contains("covers no event data") && said.contains("write `${body}`"), "{said}");
    }
}

#[tokio::test]
async fn what_render_prints_verifies_until_it_is_changed() {
    let (site, folder) = (Site::sqlite(), examples());
    for file in Providers::files_in(folder.as_ref()).unwrap() {
        let name = file.file_stem().unwrap().display().to_string();
        let run = site.payhook("providers render").args([file.display()]).run().await;
        let secret = run.stderr.lines().find_map(|line| line.strip_prefix("signed with a new secret: "));
        let mut arguments = vec!["--provider".to_owned(), name.clone(), "--providers-dir".to_owned(), folder.clone()];
        arguments.extend(secret.map(|secret| format!("--secret={secret}")));
        arguments.extend(
            run.stderr.contains("PUBLIC KEY").then(|| format!("--public-key={}", site.write("key.pem", &run.stderr))),
        );
        arguments.push("--value=webhook_id=0123456789abcdef0123456789abcdef".to_owned());
        let verify = async |request: &str| {
            site.payhook("verify").args(&arguments).args([site.write("request", request)]).run().await
        };
        if name == "mollie" {
            verify(&run.stdout).await.failed_with("not signed");
            continue;
        }
        assert!(verify(&run.stdout).await.succeeded().contains("the signature holds"), "{name}");

        let (head, body) = run.stdout.split_once("\n\n").unwrap();
        let changed = match name.as_str() {
            "cloudevents" | "cloudevents-binary" | "flutterwave" | "xendit" => {
                run.stdout.replace(secret.unwrap(), "other")
            }
            "braintree" | "liqpay" => format!("{head}\n\n{}", body.replacen('=', "=AAAA", 1)),
            "wechatpay-v3" => run.stdout.replace("transaction", "transactiom"),
            _ => format!(
                "{head}\n\n{}",
                body.replace("test", "tesu").replace("1111", "1112").replace("123456", "654321")
            ),
        };
        verify(&changed).await.failed_with("does NOT hold");
    }
}

#[tokio::test]
async fn verify_says_what_it_lacks() {
    let site = Site::sqlite();
    for (name, flag) in [("wise", "--public-key"), ("checkout", "--secret"), ("paypal", "--value")] {
        let choice = ["--provider", name, "--providers-dir", &examples()].map(str::to_owned);
        let request = site.payhook("providers render").args(&choice).run().await.succeeded();
        site.payhook("verify").args(&choice).args([site.write("request", request)]).run().await.failed_with(flag);
    }
}

#[tokio::test]
async fn a_file_from_before_svix_was_built_in_still_stands_for_it() {
    let site = Site::sqlite();
    site.write("own/svix.toml", "extends = 'standard'\ndescription = 'Our own'");
    let server = site.payhook("api --providers-dir own").start().await;
    server.api.list("providers").await[PROVIDERS.len() - 1]
        .assert_has(json!({"name": "svix", "description": "Our own"}));
}
