"""The usual words of labels in languages that have a Windows code page of their own."""

from typing import NamedTuple


class LabelVocabulary(NamedTuple):
    """One code page's words for speech, for other sounds and for "not", separated by spaces."""

    speech: str
    other_sounds: str
    negations: str = ""


BY_CODE_PAGE = {
    "cp1250": LabelVocabulary("řeč mluvčí beszélő", "hałas hluk ticho cisza szum šum"),
    "cp1251": LabelVocabulary(
        "речь речи голос разговор диктор говорящий спикер абонент оператор клиент мова мовлення реч говор",
        "тишина тиша молчание мовчання пауза шум шумы фон фоновый фоновая музыка музика кашель смех дыхание",
        "не нет без",
    ),
    "cp932": LabelVocabulary(
        "音声 発話 話者 会話 話し声 スピーチ",
        "無音 沈黙 雑音 騒音 背景 背景音 環境音 音楽 笑い ノイズ ポーズ",
        "非",
    ),
    "cp936": LabelVocabulary(
        "语音 说话 说话人 讲话 人声 发言",
        "静音 无声 沉默 安静 停顿 噪声 噪音 杂音 背景 音乐 咳嗽 笑声",
        "非 无",
    ),
    "cp949": LabelVocabulary(
        "음성 발화 화자 대화 말소리 목소리", "무음 묵음 침묵 휴지 잡음 소음 배경 음악 기침 웃음", "비"
    ),
    "cp950": LabelVocabulary(
        "語音 說話 說話人 講話 人聲 發言",
        "靜音 無聲 沉默 安靜 停頓 噪聲 噪音 雜音 背景 音樂 咳嗽 笑聲",
        "非 無",
    ),
}
SPEECH, OTHER_SOUNDS, NEGATIONS = (
    set(" ".join(texts).split()) for texts in zip(*BY_CODE_PAGE.values(), strict=True)
)
