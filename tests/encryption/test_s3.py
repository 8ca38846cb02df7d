from tests.s3 import refusal

RULE = {"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}


def configuration(**default):
    return {"Rules": [{"ApplyServerSideEncryptionByDefault": default}]}


def test_every_answer_about_an_object_says_that_it_is_encrypted(s3, bucket):
    place, asked = {"Bucket": bucket, "Key": "key"}, {"ServerSideEncryption": "AES256"}
    upload = s3.create_multipart_upload(**place, **asked)
    part = s3.upload_part(**place, UploadId=upload["UploadId"], PartNumber=1, Body=b"part")
    parts = {"Parts": [{"PartNumber": 1, "ETag": part["ETag"]}]}
    answers = [
        upload,
        part,
        s3.complete_multipart_upload(**place, UploadId=upload["UploadId"], MultipartUpload=parts),
        s3.put_object(**place, Body=bytes(1 << 20), **asked),
        s3.copy_object(Bucket=bucket, Key="copy", CopySource=place, **asked),
        s3.copy_object(**place, CopySource=place, **asked),
        s3.head_object(**place),
        s3.get_object(**place),
        s3.get_object(**place, Range="bytes=0-1"),
    ]
    assert {answer["ServerSideEncryption"] for answer in answers} == {"AES256"}


def test_a_bucket_encrypts_by_default_and_takes_no_other_algorithm(s3, bucket):
    def put(**default):
        wanted = {"Bucket": bucket, "ServerSideEncryptionConfiguration": configuration(**default)}
        return s3.put_bucket_encryption(**wanted)

    put(SSEAlgorithm="AES256")
    s3.delete_bucket_encryption(Bucket=bucket)
    (rule,) = s3.get_bucket_encryption(Bucket=bucket)["ServerSideEncryptionConfiguration"]["Rules"]
    assert rule.items() >= RULE.items()
    assert refusal(put, SSEAlgorithm="aws:kms") == (501, "NotImplemented")
    assert refusal(put, SSEAlgorithm="ROT13") == (400, "InvalidArgument")
    assert refusal(put, SSEAlgorithm="AES256", KMSMasterKeyID="a") == (400, "InvalidArgument")
    assert refusal(s3.get_bucket_encryption, Bucket="absent") == (404, "NoSuchBucket")


def test_a_plain_cluster_never_claims_to_encrypt(serve):
    s3 = serve(encrypt=False).client()
    s3.create_bucket(Bucket="plain")
    place = {"Bucket": "plain", "Key": "key"}
    assert refusal(s3.put_object, **place, ServerSideEncryption="AES256") == (501, "NotImplemented")
    assert "ServerSideEncryption" not in s3.put_object(**place)
    assert refusal(s3.get_bucket_encryption, Bucket="plain")[0] == 404


def test_a_read_that_asks_for_encryption_is_refused_as_in_s3(served, s3, bucket):
    s3.put_object(Bucket=bucket, Key="key")
    for method in "GET", "HEAD":
        asked = {"x-amz-server-side-encryption": "AES256"}
        assert served.request(method, f"/{bucket}/key", asked).status == 400
