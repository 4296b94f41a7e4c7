<?php

// A merchant's receiver in PHP: `POST /PROVIDER?secret=S` answers `success` if the signature holds.

$plain = fn ($value) => is_string($value) ? $value : json_encode(
    $value,
    JSON_UNESCAPED_SLASHES | JSON_UNESCAPED_UNICODE | JSON_UNESCAPED_LINE_TERMINATORS
);

$secret = $_GET['secret'];
$body = file_get_contents('php://input');
$provider = substr(parse_url($_SERVER['REQUEST_URI'], PHP_URL_PATH), 1);
// Objects, not arrays, or {} would come back as [].
$event = json_decode($provider === 'cpay' ? $_POST['param'] : $body, flags: JSON_THROW_ON_ERROR);

$sortedFields = function () use ($event, $plain, $secret) {
    $fields = array_filter((array) $event, fn ($value) => $value !== null && $value !== '');
    unset($fields['sign']);
    ksort($fields, SORT_STRING);
    $pairs = array_map(fn ($name) => $name . '=' . $plain($fields[$name]), array_keys($fields));
    return implode('&', $pairs) . "&key=$secret";
};

$listedFields = fn () => implode('|', array_map(
    fn ($path) => array_reduce(explode('.', $path), fn ($at, $step) => $at->$step, $event->payment),
    explode(',', $event->payment->signFields)
));

[$found, $expected] = match ($provider) {
    'sbtcpay' => [$_SERVER['HTTP_X_SBTCPAY_SIGNATURE'], 'sha256=' . hash_hmac('sha256', $body, $secret)],
    'sbtcpay-bare' => [$_SERVER['HTTP_X_SBTCPAY_SIGNATURE'], hash_hmac('sha256', $plain($event), $secret)],
    'qbitpay' => [$_SERVER['HTTP_QBITPAY_SIGNATURE'], strtoupper(md5($sortedFields()))],
    'qbitpay-hmac' => [$_SERVER['HTTP_QBITPAY_SIGNATURE'], strtoupper(hash_hmac('sha256', $sortedFields(), $secret))],
    'qiwi' => [$event->hash, hash_hmac('sha256', $listedFields(), base64_decode($secret))],
    'cpay' => [$event->sign, hash_hmac('sha256', $sortedFields(), $secret)],
    'bidali' => [$_SERVER['HTTP_X_SIGNATURE'], hash_hmac('sha1', $body, $secret)],
};

$holds = hash_equals($expected, $found);
http_response_code($holds ? 200 : 401);
echo $holds ? 'success' : 'fail';
