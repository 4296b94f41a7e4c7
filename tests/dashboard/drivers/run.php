<?php

// Prints 1 or 0 for each request of cases.json.

require 'verify.php';

foreach (json_decode(file_get_contents('cases.json'), true) as $case) {
    echo (int) verify($case['body'], array_change_key_case($case['headers'], CASE_UPPER), $case['secret']);
}
