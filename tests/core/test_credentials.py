import pytest

from pipeline.core.credentials import without_credentials


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("https://me:p@ss@a.example/{0..9}.tar", "https://a.example/{0..9}.tar"),
        ("s3://KEY:se/cr+et@bucket/a.tar", "s3://bucket/a.tar"),
        (
            "https://token@a.example/a.tar?sig=x%2F.y&se=1 failed.",
            "https://a.example/a.tar failed.",
        ),
        (
            "source: [https://a.example/a?k=v, 'gs://b/c?k=v']",
            "source: [https://a.example/a, 'gs://b/c']",
        ),
        ("https://a.example/a.tar?0123456789abcdef", "https://a.example/a.tar"),
        ("hf://datasets/a/b@main/0?.tar", None),
        ("http://a.example:80/b@c", None),
        ("is it me@home? a=b", None),
    ],
)
def test_credentials_go_and_the_rest_stays(given, shown):
    assert without_credentials({"a": [given, 1]}) == {"a": [shown or given, 1]}
