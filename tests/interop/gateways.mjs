// Receivers for examples/providers: `POST /NAME` answers as that gateway's merchants do if the request verifies, and
// else 401. The arguments are a port, a JSON file with the `secrets` and `publicKeys` by name, and Python.
// `makers` use the gateways' own packages, and `described` are written from their descriptions.
import { execFileSync } from "node:child_process";
import { createDecipheriv, createHash, createHmac, verify } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { text } from "node:stream/consumers";
import { fileURLToPath } from "node:url";
import { gzipSync } from "node:zlib";

const require = createRequire(import.meta.url);
// Loaded now, since on a busy machine that takes longer than the five seconds for which it accepts a signature.
const { Paddle } = require("@paddle/paddle-node-sdk");
const [port, keysFile, python] = process.argv.slice(2);

const hmac = (algorithm, key, message, as = "hex") => createHmac(algorithm, key).update(message).digest(as);
const hash = (algorithm, message, as = "hex") => createHash(algorithm).update(message).digest(as);
const isRsa = (message, key, signature) => verify("sha256", Buffer.from(message), key, Buffer.from(signature, "base64"));
const phpEncode = (value) => new URLSearchParams({ "": value }).toString().slice(1).replaceAll("*", "%2A");
// A gzip file ends with the CRC-32 of its content and then its length.
const crc32 = (body) => gzipSync(body).subarray(-8).readUInt32LE();
const isNote = (note) => note === "Иван 支付宝 🎉 +&=%/ <a>]]>";
const passes = (check) => async (request) => ((await check(request)), true);

function cloudEvent({ headers, body, secret }) {
  const event = require("cloudevents").HTTP.toEvent({ headers, body });
  return event.validate() && isNote(event.data.note) && headers.authorization === `Bearer ${secret}`;
}

const makers = {
  adyen({ body, headers, secret }) {
    const validator = new (require("@adyen/api-library/lib/src/utils/hmacValidator").default)();
    const item = JSON.parse(body).notificationItems[0].NotificationRequestItem;
    return validator.validateHMAC(item, secret) && validator.validateHMACSignature(secret, headers.hmacsignature, body);
  },
  alipay({ form, publicKey }) {
    const { AlipaySdk } = require("alipay-sdk");
    return new AlipaySdk({ appId: "1", privateKey: "unused", alipayPublicKey: publicKey }).checkNotifySignV2(form) && "success";
  },
  async braintree({ form, secret }) {
    const { BraintreeGateway, Environment } = require("braintree");
    const keys = { environment: Environment.Sandbox, merchantId: "m", publicKey: "value", privateKey: secret };
    const notification = await new BraintreeGateway(keys).webhookNotification.parse(form.bt_signature, form.bt_payload);
    return notification.kind === "payment.paid" && isNote(notification.subject.note);
  },
  cloudevents: cloudEvent,
  "cloudevents-binary": cloudEvent,
  coinbase: ({ body, headers, secret }) =>
    isNote(require("coinbase-commerce-node").Webhook.verifyEventBody(body, headers["x-cc-webhook-signature"], secret).data.note),
  gocardless: ({ body, headers, secret }) =>
    isNote(require("gocardless-nodejs/webhooks").parse(body, secret, headers["webhook-signature"])[0].note),
  mercadopago: passes(({ url, headers, secret }) =>
    require("mercadopago").WebhookSignatureValidator.validate({
      xSignature: headers["x-signature"],
      xRequestId: headers["x-request-id"],
      dataId: new URL(url).searchParams.get("data.id"),
      secret,
      toleranceSeconds: 300,
    }),
  ),
  async paddle({ body, headers, secret }) {
    await new Paddle("unused").webhooks.unmarshal(body, secret, headers["paddle-signature"]);
    const script = fileURLToPath(new URL("paddle_check.py", import.meta.url));
    return execFileSync(python, [script, secret, headers["paddle-signature"]], { input: body }).includes("holds");
  },
  async plaid({ body, headers, jwks }) {
    const { createLocalJWKSet, jwtVerify } = await import("jose");
    const options = { algorithms: ["ES256"], maxTokenAge: "5 min" };
    const { payload } = await jwtVerify(headers["plaid-verification"], createLocalJWKSet(jwks), options);
    return payload.request_body_sha256 === hash("sha256", body);
  },
  async rfc9421({ url, body, headers, secret }) {
    const { createVerifier, httpbis } = require("http-message-signatures");
    const keyLookup = async () => ({ algs: ["hmac-sha256"], verify: createVerifier(secret, "hmac-sha256") });
    const holds = await httpbis.verifyMessage({ keyLookup, requiredFields: ["content-digest"] }, { method: "POST", url, headers });
    return holds && headers["content-digest"] === `sha-256=:${hash("sha256", body, "base64")}:`;
  },
  razorpay: ({ body, headers, secret }) =>
    headers["x-razorpay-event-id"] && require("razorpay").validateWebhookSignature(body, headers["x-razorpay-signature"], secret),
  async shopify({ body, headers, request, secret }) {
    require("@shopify/shopify-api/adapters/node");
    const settings = { apiKey: "k", apiSecretKey: secret, hostName: "localhost", apiVersion: "2026-10", logger: { level: 0 } };
    const found = await require("@shopify/shopify-api").shopifyApi(settings).webhooks.validate({ rawBody: body, rawRequest: request });
    return found.valid && found.domain === "value" && headers["x-shopify-event-id"] && Date.parse(headers["x-shopify-triggered-at"]);
  },
  slack: passes(({ body, headers, secret }) => require("@slack/bolt").verifySlackRequest({ signingSecret: secret, body, headers })),
  square: ({ url, body, headers, secret }) =>
    require("square").WebhooksHelper.verifySignature({
      requestBody: body,
      signatureHeader: headers["x-square-hmacsha256-signature"],
      signatureKey: secret,
      notificationUrl: url,
    }),
  svix: passes(({ body, headers, secret }) => new (require("svix").Webhook)(secret).verify(body, headers)),
  twilio: ({ url, form, headers, secret }) => require("twilio").validateRequest(secret, headers["x-twilio-signature"], url, form),
};

const ofBody = (header, algorithm, prefix = "") => ({ body, headers, secret }) =>
  headers[header] === prefix + hmac(algorithm, secret, body);

const described = {
  airwallex: ({ body, headers, secret }) => headers["x-signature"] === hmac("sha256", secret, headers["x-timestamp"] + body),
  btcpay(request) {
    const { note, deliveryId, originalDeliveryId, isRedelivery } = JSON.parse(request.body);
    return ofBody("btcpay-sig", "sha256", "sha256=")(request) && isNote(note) && deliveryId === originalDeliveryId && !isRedelivery;
  },
  checkout: ofBody("cko-signature", "sha256"),
  cloudpayments: ({ body, headers, secret }) =>
    headers["content-hmac"] === hmac("sha256", secret, body, "base64") &&
    headers["x-content-hmac"] === hmac("sha256", secret, decodeURIComponent(body.replaceAll("+", " ")), "base64") &&
    '{ "code": 0 }',
  coinpayments: (request) => ofBody("hmac", "sha512")(request) && request.form.ipn_mode === "hmac",
  flutterwave: ({ headers, secret }) => headers["verif-hash"] === secret,
  hyperswitch: ofBody("x-webhook-signature-512", "sha512"),
  liqpay: ({ form, secret }) =>
    form.signature === hash("sha1", secret + form.data + secret, "base64") && isNote(JSON.parse(Buffer.from(form.data, "base64")).note),
  midtrans({ body, secret }) {
    const fields = JSON.parse(body);
    return fields.signature_key === hash("sha512", fields.order_id + fields.status_code + fields.gross_amount + secret);
  },
  mollie: ({ body }) => body === "id=7%2F1",
  payfast({ form: { signature, ...fields }, secret }) {
    const pairs = Object.entries({ ...fields, passphrase: secret }).map(([name, value]) => `${name}=${phpEncode(value)}`);
    return signature === hash("md5", pairs.join("&"));
  },
  paypal({ body, headers, publicKey }) {
    const signed = [headers["paypal-transmission-id"], headers["paypal-transmission-time"], "value", crc32(body)];
    return isRsa(signed.join("|"), publicKey, headers["paypal-transmission-sig"]);
  },
  paystack: ({ body, headers, secret }) => headers["x-paystack-signature"] === hmac("sha512", secret, JSON.stringify(JSON.parse(body))),
  revolut: ({ body, headers, secret }) =>
    headers["revolut-signature"] === `v1=${hmac("sha256", secret, `v1.${headers["revolut-request-timestamp"]}.${body}`)}`,
  robokassa({ form, secret }) {
    const own = Object.keys(form).filter((name) => /^shp_/i.test(name)).sort().map((name) => `${name}=${form[name]}`);
    return form.SignatureValue === hash("md5", [form.OutSum, form.InvId, secret, ...own].join(":")).toUpperCase() && `OK${form.InvId}`;
  },
  "standard-ed25519"({ body, headers, publicKey }) {
    const signed = Buffer.from(`${headers["webhook-id"]}.${headers["webhook-timestamp"]}.${body}`);
    return verify(null, signed, publicKey, Buffer.from(headers["webhook-signature"].replace(/^v1a,/, ""), "base64"));
  },
  async "wechatpay-v2"({ body, secret }) {
    const { sign, ...fields } = (await require("xml2js").parseStringPromise(body, { explicitArray: false })).xml;
    const pairs = Object.keys(fields).sort().filter((name) => fields[name] !== "").map((name) => `${name}=${fields[name]}`);
    const holds = sign === hash("md5", `${pairs.join("&")}&key=${secret}`).toUpperCase() && isNote(fields.note);
    return holds && "<xml>\n<return_code><![CDATA[SUCCESS]]></return_code></xml>";
  },
  "wechatpay-v3"({ body, headers, secret, publicKey }) {
    const { summary, resource } = JSON.parse(body);
    const { ciphertext, nonce, associated_data: associated, original_type: kind } = resource;
    if (!summary || !kind || !/^[0-9A-F]+$/.test(headers["wechatpay-serial"])) return false;
    const sealed = Buffer.from(ciphertext, "base64");
    const cipher = createDecipheriv("aes-256-gcm", secret, nonce).setAAD(Buffer.from(associated)).setAuthTag(sealed.subarray(-16));
    const data = JSON.parse(Buffer.concat([cipher.update(sealed.subarray(0, -16)), cipher.final()]));
    const signed = `${headers["wechatpay-timestamp"]}\n${headers["wechatpay-nonce"]}\n${body}\n`;
    return isRsa(signed, publicKey, headers["wechatpay-signature"]) && isNote(data.note);
  },
  wise: ({ body, headers, publicKey }) => isRsa(body, publicKey, headers["x-signature-sha256"]),
  xendit: ({ headers, secret }) => headers["x-callback-token"] === secret,
};

createServer(async (request, response) => {
  const [body, { headers }] = [await text(request), request];
  const url = `http://${headers.host}${request.url}`;
  const name = new URL(url).pathname.slice(1);
  const { secrets, publicKeys, jwks } = JSON.parse(readFileSync(keysFile, "utf8"));
  const form = Object.fromEntries(new URLSearchParams(body));
  try {
    const known = { secret: secrets[name], publicKey: publicKeys[name], jwks };
    const answer = await (makers[name] ?? described[name])({ request, url, headers, body, form, ...known });
    response.writeHead(answer ? 200 : 401).end(typeof answer === "string" ? answer : "");
  } catch (error) {
    // The packages throw when a signature is wrong.
    response.writeHead(401).end(String(error));
  }
}).listen(Number(port), "127.0.0.1");
